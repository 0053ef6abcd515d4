"""The command ``ase-pso hop``, which searches for low-lying structures by basin hopping."""

import hashlib
import time
import warnings
from argparse import Namespace
from contextlib import suppress
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_pso import limits
from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.cli.calculators import named_calculator, refuse_calculator_options
from ase_pso.cli.common import batch_options, names_a_file, needs_tip4p, set_aside, shown_unit
from ase_pso.cli.console import OutOfTimeError, advance, notify, on_terminal, progress_bar
from ase_pso.cli.folders import output_folder
from ase_pso.errors import InputError, SearchWarning, located, whole
from ase_pso.hopping.anharmonic import POPULATIONS, Anharmonic
from ase_pso.hopping.building import random_cluster, random_crystal
from ase_pso.hopping.minima_files import minima_text
from ase_pso.hopping.search import FreeEnergyBasinHopping
from ase_pso.hopping.summary import (
    anharmonic_rows,
    dropped_steps,
    minima_rows,
    nearly_free_modes,
    transition_lines,
    unsure_corrections,
)
from ase_pso.io.files import write_files
from ase_pso.io.readers.reading import read_structures
from ase_pso.io.text import counted
from ase_pso.models import tip4p
from ase_pso.models.loading import load_potential
from ase_pso.models.monomers import molecules_of, parts_of
from ase_pso.report.tables import aligned
from ase_pso.runtime.driver import OtherRunError
from ase_pso.runtime.inputs import same_files
from ase_pso.runtime.ranks import new_seed, ranks_of
from ase_pso.units import ENERGY_UNITS

_WRITE_EVERY = 5.0  # seconds


class _Search(FreeEnergyBasinHopping):
    """A basin-hopping search that resumes from a restart file only if START is unchanged too."""

    def __init__(self, start: str, *arguments: Any, is_heap: bool, **keywords: Any) -> None:
        self._start, self._allowed = start, set(keywords["allow"])
        if is_heap and not self._allowed:  # what looks like a molecule there is chance
            keywords["allow"] = ["bonds"]
        super().__init__(*arguments, logfile=None if on_terminal() else "-", **keywords)

    def _identity(self) -> dict[str, Any]:
        allowed = sorted(self._allowed) or None
        return super()._identity() | {"start": self._start, "choice of what may change": allowed}

    def _introduce(self) -> None:
        """Leave it to the command to say what is searched, for a terminal shows no log."""


def run(options: Namespace) -> None:
    unit = shown_unit(options) or "eV"
    if options.samples is not None and options.anharmonic is None:
        raise InputError("--samples is for --anharmonic")
    if (samples := options.samples) is not None:
        whole(samples, "--samples", least=2 * POPULATIONS)
    steps, budget, sampled = (
        None if value is None else whole(value, f"--{flag}")
        for flag in ("steps", "budget", "anharmonic")
        for value in [getattr(options, flag)]
    )
    seed = new_seed() if options.seed is None else whole(options.seed, "--seed", least=0)
    name = options.start
    if options.walkers is not None:  # now, for a start may take calls of a costly calculator
        whole(options.walkers, "--walkers", most=limits.WALKERS)
    if options.resume and options.fresh:
        raise InputError("--resume and --fresh contradict each other")
    with same_files(ranks_of(None)):
        frames = read_structures(name) if names_a_file(name) else []
    if frames:
        atoms = frames[0][1]
        if len(frames) > 1:
            notify(f"Starting from the first of the {len(frames)} frames in {name}.")
        atoms.calc = _calculator(options, list(atoms.symbols))
        cell = atoms.cell.array.tobytes() if atoms.pbc.any() else b""
        start = hashlib.sha256(atoms.positions.tobytes() + cell).hexdigest()
    else:
        with located(f"{name} (there is no such file)"):
            monomers = parts_of(name, own=_own_molecules(options.potential or []))
        symbols = [symbol for monomer in monomers for symbol in monomer.symbols]
        calculator = _calculator(options, symbols)
        with located(name):
            build = random_cluster if options.pressure is None else random_crystal
            atoms, start = build(name, calculator, seed), name
    names = ("quantum", "rigid_rotor", "tolerance", "max_minima", "walkers", "meet_every")
    settings: dict[str, Any] = {key: getattr(options, key) for key in names} | batch_options(
        options
    )
    settings |= {"threads": options.threads, "metropolis_temperature_K": options.metropolis}
    has_bonds = isinstance(atoms.calc, PotentialCalculator) and atoms.calc.terms.has_valence
    settings["is_heap"] = start == name and not has_bonds
    settings |= {"allow": options.allow, "mobile": options.mobile, "pressure_GPa": options.pressure}
    with located(name):
        search = _Search(start, atoms, options.temperature, rng=seed, **settings)
        if sampled:  # it is refused now, and not after the search
            search._sampling_kT(search.temperature_K)
    folder = output_folder(options.out)
    restart = folder / "restart.json"
    if search._ranks.from_leader(restart.exists) and not options.fresh:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SearchWarning)  # the first has given them
                search = _Search(
                    start, atoms, options.temperature, rng=options.seed, restart=restart, **settings
                )
        except OtherRunError as error:
            if options.resume:
                raise InputError(
                    f"{restart}: written for another {error.what}; --fresh starts anew"
                ) from None
            notify(f"The search in {folder} had another {error.what}, so a new one starts.")
        except InputError as error:
            raise InputError(f"{error}; --fresh starts anew") from None
        else:
            is_over = steps is None and search.converged()
            is_over |= search.nsteps >= (steps or budget or search.budget)
            hint = "Raise --steps to go on" if is_over else "Going on"
            notify(
                f"{restart} holds {counted(search.nsteps, 'step')}. {hint}; --fresh starts anew."
            )
    search_and_report(
        search, steps, folder, Path(name).name, restart, unit, budget, sampled, samples
    )


def _own_molecules(names: list[str]) -> dict[str, Atoms]:
    """Return the molecules of any force field among the potentials, which a formula may name."""
    molecules: dict[str, Atoms] = {}
    for name in names:
        with suppress(InputError):  # which is raised again when the potential is loaded for use
            molecules |= molecules_of(load_potential(name).terms)
    return molecules


def _calculator(options: Namespace, symbols: list[str]) -> Any:
    if options.calculator is not None:
        return named_calculator(options.calculator, options.calculator_option)
    refuse_calculator_options(options.calculator_option)
    only = set(symbols) if len(options.potential) == 1 else None
    with same_files(ranks_of(None)):
        potentials = [load_potential(name, only) for name in options.potential]
    with located(" + ".join(options.potential)):
        potential = reduce(add, potentials)
        if needs_tip4p(potential.terms, symbols):
            potential += tip4p()
    return potential.calculator()


def search_and_report(
    search: FreeEnergyBasinHopping,
    steps: int | None,
    folder: Path,
    name: str,
    restart: Path | None = None,
    unit: str = "eV",
    budget: int | None = None,
    sampled: int | None = None,
    samples: int | None = None,
) -> None:
    """Run the search, then print and store its minima, even after Ctrl-C.

    It goes up to step ``steps``, or else until it has converged or reached step ``budget``. Then
    so many minima as ``sampled`` says get an anharmonic correction, each from ``samples``.
    """
    name = name.encode(errors="replace").decode()
    title = f"{name} at {search.temperature_K:g} K"
    team = f" of {search.walkers} walkers" if search.walkers > 1 else ""
    last = steps or budget or search.budget
    until = "for" if steps else "until independent walks agree, for at most"
    print(f"Searching {title} {until} {counted(last, 'step')}{team}, seed {search.seed}")
    for line in search._description():
        print(line)
    corrections: list[Anharmonic] = []
    started, ranks = time.perf_counter(), search._ranks

    def report() -> None:
        seconds = time.perf_counter() - started
        ranks.from_leader(lambda: _report(search, seconds, folder, title, unit, corrections))

    try:
        if not search.nsteps:
            with located(name):
                search.run(1)
            # Only now is it sure that this search has something to put in an older one's place.
            if restart is not None and ranks.leads and restart.exists():
                notify(f"The earlier search is kept in {set_aside(restart)}.")
            search.restart = restart
            search._save()
            for stale in ("minima.png", "minima.html") if ranks.leads else ():
                (folder / stale).unlink(missing_ok=True)
        _search(search, last, steps is None, folder / "minima.xyz")
        if sampled:
            notify(f"Sampling the basins of the best {counted(sampled, 'minimum', 'minima')}.")
            corrections += search.anharmonic(sampled, samples=samples)
    except (KeyboardInterrupt, OutOfTimeError):
        if search.best is not None and ranks.in_step:
            notify("Stopping, and keeping the minima so far.")
            search.close()
            report()
        raise
    report()


def _search(search: FreeEnergyBasinHopping, last: int, may_stop: bool, path: Path) -> None:
    due = 0.0
    steps = search._until_converged(last) if may_stop else search.irun(max(last - search.nsteps, 0))
    with progress_bar("Searching") as bar:
        for _ in steps:
            assert search.best is not None
            lowest = f"F {search.best.free_energy:.6f} eV, {search.best.group}"
            share = search._rule.progress(search.evidence) if may_stop else 0.0
            advance(bar, max(search.nsteps / last, share), lowest)
            if search._ranks.leads and (began := time.monotonic()) > due:
                search.write_minima(path)
                due = began + max(_WRITE_EVERY, 50 * (time.monotonic() - began))
    if search.timed_out:
        raise OutOfTimeError(search.restart)


def _report(
    search: FreeEnergyBasinHopping,
    seconds: float,
    folder: Path,
    title: str,
    unit: str,
    corrections: list[Anharmonic],
) -> None:
    thermodynamics, temperature = search.thermodynamics(), search.temperature_K
    stored = {one.minimum: (one.correction, one.error) for one in corrections}
    write_files({folder / "minima.xyz": minima_text(thermodynamics, temperature, stored)})

    minima, counts = thermodynamics.minima, search.counts
    print(f"\n{aligned(minima_rows(thermodynamics, temperature, unit), [0, 1, 2, 4, 5, 6])}\n")
    if corrections:
        print(
            f"{aligned(anharmonic_rows(corrections, minima, temperature, unit), [0, 2, 3, 4, 5])}\n"
        )
    for line in unsure_corrections(corrections, minima, temperature):
        print(line)
    for lines in (transition_lines, nearly_free_modes):
        for line in lines(thermodynamics, temperature):
            print(line)
    print(
        f"Kept {counted(len(minima), 'minimum', 'minima')} of {counted(search.nsteps, 'step')} "
        f"({seconds:.1f} s). The best came at step {minima[0].step}; "
        f"its free energy F₀ is {minima[0].free_energy / ENERGY_UNITS[unit]:.6f} {unit}."
    )
    evidence = search.evidence
    print(f"{evidence}{'' if evidence.is_enough else ' Raise --steps or --budget to go on.'}")
    for line in dropped_steps(counts):
        print(line)
    calculator = search.atoms.calc
    if isinstance(calculator, PotentialCalculator) and (
        text := calculator.outside(minima[0].atoms)
    ):
        print(f"In the best minimum, {text}.")
    if "exchanges" in counts:
        tried = counted(counts["exchanges_tried"], "exchange")
        print(f"Walkers made {counts['exchanges']} of {tried}.")

    from ase_pso.report.search_page import SearchReport

    report, page = SearchReport(search, title, corrections), folder / "minima.html"
    write_files({folder / "minima.png": report.picture, page: report.html(unit)})
    print(f"Wrote {folder / 'minima.xyz'}, {folder / 'minima.png'}, {page}")
