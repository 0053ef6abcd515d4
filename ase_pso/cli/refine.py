"""The command ``ase-pso refine``, which refines a potential on the properties of a liquid."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from ase_pso.cli.checkpoints import Checkpoints
from ase_pso.cli.console import OutOfTimeError, notify
from ase_pso.cli.folders import output_folder
from ase_pso.errors import InputError, located, whole
from ase_pso.io.files import write_files
from ase_pso.io.jobs.refining import RefiningSetup
from ase_pso.io.text import counted
from ase_pso.md.running import sample_states
from ase_pso.references.comparison import relative_force_errors
from ase_pso.refinement.optimizer import EnsembleRefinement
from ase_pso.report.tables import relative_table
from ase_pso.runtime.inputs import same_files
from ase_pso.runtime.ranks import ranks_of

_FILES = ("potential.json", "rdf.csv", "refinement.png")


def run(options: Namespace) -> None:
    steps = whole(options.steps, "--steps")
    with same_files(ranks_of(None)):
        setup = RefiningSetup(options.job, options.threads)
    checkpoints = Checkpoints(options, "refine-restart.json", EnsembleRefinement)
    with located(options.job):
        refinement = checkpoints.opened(lambda **more: setup.refinement(rng=options.seed, **more))
    folder, ranks = output_folder(options.out), refinement._ranks
    print(
        f"Refining {', '.join(refinement.names)} of {setup.start.name} at "
        f"{counted(len(setup.states), 'state point')}, seed {refinement.seed}"
    )
    try:
        for _ in refinement.irun(max(steps - refinement.nsteps, 0)):
            if ranks.leads:
                refinement.potential.write(folder / "potential.json")
        if refinement.timed_out:
            raise OutOfTimeError(refinement.restart)
    except (KeyboardInterrupt, OutOfTimeError):
        if refinement.nsteps and ranks.in_step:
            notify("Stopping, and keeping the last good potential.")
            ranks.from_leader(lambda: _report(setup, refinement, folder))
        raise
    ranks.from_leader(lambda: _report(setup, refinement, folder))
    if not refinement.verdict:
        refinement._warn_of_misfit()
        taken = counted(steps, "step")
        notify(f"warning: {taken} did not reach the noise floor; raise --steps, and --resume")
    _check_densities(refinement, options.threads)


def _check_densities(refinement: EnsembleRefinement, threads: int | None) -> None:
    """Run the states that have a target density at constant pressure, and print what they give."""
    from ase_pso.report.liquids import density_table

    if states := [state for state in refinement.states if state.target_density is not None]:
        print("Running the refined potential at constant pressure.")
        steps, seed = refinement._trials.longest, refinement.seed
        runs = sample_states(
            refinement.potential, states, steps, constant_pressure=True, threads=threads, rng=seed
        )
        print(f"\n{density_table(states, [averages.density for averages in runs])}")


def _report(setup: RefiningSetup, refinement: EnsembleRefinement, folder: Path) -> None:
    from ase_pso.report.liquids import rdf_csv, refinement_plot, refinement_tables

    potential, paths = refinement.potential, [folder / name for name in _FILES]
    write_files({paths[0]: potential.to_json(), paths[1]: rdf_csv(refinement)})
    tables = refinement_tables(refinement, setup.start)
    if setup.objective is not None and "forces" in setup.objective.targets:
        frames = [reference.atoms for reference in setup.objective._references]
        both = {"initial": setup.start, "optimized": potential}
        with suppress(InputError):  # frames whose forces vanish have no relative error
            tables.append(
                relative_table({k: relative_force_errors(p, frames) for k, p in both.items()})
            )
    print("".join(f"\n{table}\n" for table in tables))
    write_files({paths[2]: refinement_plot(refinement)})
    print(f"Wrote {', '.join(map(str, paths))}")
