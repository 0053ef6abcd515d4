"""The validation of a potential, which runs all its checks in one call."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso import limits
from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.calculators.external import CheckedCalculator
from ase_pso.errors import InputError, SearchWarning, positive, unknown, whole
from ase_pso.fitting.net_charges import net_charges
from ase_pso.md.dynamics import UnstableError
from ase_pso.potential.model import Model, as_potential
from ase_pso.potential.potential import Potential
from ase_pso.properties import chemistry, clusters, coexistence, heat, molecular_runs, molecules
from ase_pso.properties.agreement import disagreements
from ase_pso.properties.charges import charge_findings, dispersion_findings
from ase_pso.properties.crystals.crystal import Crystal
from ase_pso.properties.crystals.elements import DIATOMIC
from ase_pso.properties.crystals.in_data import recorded_formulas, recorded_phases
from ase_pso.properties.crystals.phases import PROTOTYPES
from ase_pso.properties.dimers import dimer_results
from ase_pso.properties.false_wells import false_well
from ase_pso.properties.given_values import PROPERTIES as _PROPERTIES  # noqa: F401
from ase_pso.properties.given_values import GivenValues
from ase_pso.properties.mixing import mixing_results
from ase_pso.properties.parts import for_a_box
from ase_pso.properties.results import Finding, Validation, worst_first
from ase_pso.properties.solid_findings import judged
from ase_pso.properties.solids import Solid
from ase_pso.properties.subjects import Subject, given_phases, subjects_of
from ase_pso.properties.tails import tail_findings
from ase_pso.runtime.progress import activity, tracked
from ase_pso.runtime.ranks import ranks_of, side_by_side
from ase_pso.runtime.threads import library_threads, thread_count
from ase_pso.structure.topology import Topology, refuse_atom_types

_MEMBERS = 12
_POOR = 0.5  # the error of the forces, as a share of the forces themselves


@activity("validating")
def validate(
    potential: Potential | Model,
    *,
    structure: Atoms | Iterable[Atoms] | None = None,
    crystal: str | None = None,
    references: Mapping[str, float] | None = None,
    against: Any = None,
    liquid_K: float | None = None,
    melting: bool = False,
    atoms: int = 256,
    lattice_constant: float | None = None,
    duration_ps: float = 60.0,
    threads: int | None = None,
    comm: Any = None,
    rng: int = 0,
) -> Validation:
    """Compute what a potential predicts, and judge whether it can be trusted.

    A force field gets the conformers, frequencies and torsion profiles of its molecules, and a run
    of each at 500 K. With ``liquid_K`` it also gets their densities and heats of vaporisation.

    Args:
        structure: One or several crystals to describe. By default those of the training data.
        crystal: The name of a structure to describe, such as "bcc" or "fluorite".
        references: Values to compare ours with, by keys such as "Cu.c11", or "c11" for the first.
        against: A second potential or any ASE calculator, for the static properties.
        liquid_K: Also give g(r) and the diffusion constant at this temperature.
        melting: Also give the melting point at zero pressure. With ``lattice_constant``, it is
            that of the Z method at this volume instead.
        atoms, lattice_constant, duration_ps: Of those runs. By default the potential's lattice.
        threads, comm: They divide the runs for the melting point; see ParticleSwarm.
    """
    tested = as_potential(potential)
    refuse_atom_types(tested.terms, "a validation")
    if crystal is not None and crystal not in PROTOTYPES:
        raise unknown("crystal structure", crystal, PROTOTYPES)
    whole(atoms, "the number of atoms", 32, limits.VALIDATION_ATOMS)
    whole(rng, "the seed", least=0)
    for value, what in (
        (liquid_K, "the temperature"),
        (lattice_constant, "the lattice constant"),
        (duration_ps, "the duration"),
    ):
        if value is not None:
            positive(value, what)
    structures = [structure] if isinstance(structure, Atoms | str) else list(structure or ())
    phases = given_phases(tested, structures)
    if tested.terms.has_valence:
        asked = {"crystal": crystal, "melting": melting, "lattice_constant": lattice_constant}
        for name in filter(asked.get, asked):
            raise InputError(f"{name} is for crystals, and this is a force field of molecules")
        return _of_force_field(tested, references, against, liquid_K, atoms, duration_ps, rng)
    subjects, untested = subjects_of(tested, phases, crystal)
    given = GivenValues(references, "solid or cluster", clusters.cluster_formulas(tested), subjects)
    ranks = ranks_of(comm)
    threads = thread_count(threads, ranks.neighbours())
    other, other_name = _second(against, tested, needs_stress=bool(subjects))

    validation = Validation(potential=tested, other_name=other_name, findings=untested)
    validation.add(dimer_results(tested, other, other_name or ""))
    if (text := false_well(tested)) is not None:
        validation.find("unsafe", f"{text[0].upper()}{text[1:]}.")
    validation.findings += [*tail_findings(tested), *_of_the_parameters(tested)]
    members = tested.ensemble[:_MEMBERS]
    radius = round(4 * max((subject.start.bond for subject in subjects), default=2.25), 1)
    boxed, *boxed_members = (for_a_box(one, radius) for one in (tested, *members))
    if subjects and np.inf in tested.terms.periodic.at(tested.values).reach.values():
        text = f"The potential has no cutoff, so in crystals it was tapered off at {radius:g} Å."
        validation.find("note", text)
    with library_threads():
        solids = _add_solids(validation, subjects, boxed, boxed_members, other)
    validation.add(clusters.cluster_results(tested, members, other, [s.key for s in subjects]))
    with warnings.catch_warnings(), library_threads():
        warnings.simplefilter("ignore", SearchWarning)  # of the shapes of molecules that we built
        validation.add(chemistry.molecule_results(tested, boxed))
        validation.findings += [heat.hot_run(boxed, *one) for one in _hot_starts(tested, solids)]
    given.add_to(validation)  # now, so that a key that does not apply costs no long run

    stable = {s.subject.key: s.crystal for s in solids if s.is_stable and s.crystal}
    if (liquid_K or melting) and not stable:
        validation.find("caution", "There is no stable crystal to melt.")
    parallel = partial(side_by_side, ranks=ranks, threads=threads)
    for name, at_rest in stable.items() if liquid_K or melting else ():
        piece, guess_K = heat.block(at_rest, atoms, lattice_constant), heat.melting_guess(at_rest)
        try:
            if liquid_K:
                ps, stream = duration_ps, np.random.default_rng(rng)
                validation.add(heat.liquid(boxed, name, piece, liquid_K, 4 * guess_K, ps, stream))
            if melting and lattice_constant:
                runs = heat.z_runs(boxed, piece, duration_ps, rng, parallel)
                validation.add(heat.melting(name, guess_K, runs))
            elif melting:
                heated = coexistence.Coexistence(boxed, at_rest, piece, guess_K, rng)
                validation.add(coexistence.melting(name, heated, duration_ps, parallel))
        except UnstableError as error:
            validation.find("unsafe", f"In a run of {name}, {error}.")
    return _concluded(validation, given, has_crystals=bool(subjects))


def _add_solids(
    validation: Validation,
    subjects: Sequence[Subject],
    potential: Potential,
    members: Sequence[Potential],
    other: Any,
) -> list[Solid]:
    calculator, formulas = potential.calculator(warn=False), recorded_formulas(potential)
    calculators = [member.calculator(warn=False) for member in members]
    ours, theirs, solids = dict[str, Crystal](), dict[str, Crystal](), []
    # Only a potential that was not fitted to its compounds alone has a molecule of oxygen.
    molecules = [s for s in DIATOMIC if s in potential.species and (not formulas or s in formulas)]
    imposed = potential._recorded("priors", lambda texts: list(map(str, texts)), [])
    imposed += potential._recorded(
        "targets", lambda targets: [f"{t['property']} of {t['crystal']}" for t in targets], []
    )
    for subject in tracked(subjects, "crystals"):
        solid = Solid(subject, calculator, potential.name, ours, molecules)
        solid.add_error_bars(calculators, imposed)
        beside = other and solid.add_other(other, validation.other_name or "", theirs)
        solid.findings += judged(solid)
        for elements, crystal in ((ours, solid.crystal), (theirs, beside)):
            if crystal and subject.key in potential.species:
                elements[subject.key] = crystal
        solids.append(solid)
        validation.add(solid)
    by_name = {potential.name: ours} | ({str(validation.other_name): theirs} if other else {})
    validation.add(mixing_results(by_name, [entry.phase for entry in recorded_phases(potential)]))
    return solids


def _of_the_parameters(potential: Potential) -> Iterator[Finding]:
    yield from charge_findings(potential)
    yield from dispersion_findings(potential)
    share = potential._recorded("relative_force_rmse", float, 0.0)
    if share > _POOR:
        text = f"In training, the force error was {share:.0%} of the forces themselves."
        yield Finding("caution", text)


def _concluded(validation: Validation, given: GivenValues, has_crystals: bool) -> Validation:
    """Add the findings on the other calculator and on the given values, and sort them all."""
    given.add_to(validation)
    rows, source = validation.rows, str(validation.other_name)
    clustered = {row.subject for row in rows if row.name == "binding_energy"}
    # A frequency of rigid molecules cannot be compared with one of flexible ones.
    compared = [r for r in rows if r.subject not in clustered or "frequency" not in r.name]
    for subject, finding in disagreements(compared, lambda row: row.other, source):
        is_aside = has_crystals and subject in clustered  # few models of a solid get a dimer right
        validation.find("note" if is_aside else finding.level, finding.text)
    for _, finding in disagreements(rows, given.value_of, "the values given"):
        validation.findings.append(finding)
    validation.findings = worst_first(dict.fromkeys(validation.findings))
    return validation


def _of_force_field(
    potential: Potential,
    references: Mapping[str, float] | None,
    against: Any,
    liquid_K: float | None,
    atoms: int,
    ps: float,
    seed: int,
) -> Validation:
    templates = [template for template in potential.terms.templates if template.bonds]
    if not templates:
        raise InputError("a validation of bonded terms needs the molecules of force-field")
    given = GivenValues(references, "molecule", [template.name for template in templates])
    other, other_name = _second(against, potential, needs_stress=False)
    validation = Validation(potential=potential, other_name=other_name)
    validation.findings += _of_the_parameters(potential)
    for template in templates:
        results = molecules.MoleculeResults(potential, template, other, other_name or "", seed)
        if results.lowest is not None:
            bonds = Topology.of(potential.terms, results.lowest).bonds
            results.findings += chemistry.bond_findings(template.name, results.lowest, bonds)
        validation.add(results)
    given.add_to(validation)
    if monomers := potential.provenance.get("monomers"):
        text = (
            f"The fit saw only monomers of {', '.join(map(str, monomers))}, so their forces on "
            "other molecules are mostly its priors."
        )
        validation.find("caution" if liquid_K else "note", text)
    for template in templates:
        validation.findings.append(molecular_runs.hot_molecule(potential, template, ps, seed))
        if abs(charge := net_charges(potential.terms, potential.values)[template.name]) >= 1e-6:
            text = f"{template.name} has a charge of {charge:+.4g}, so it was run only on its own."
            validation.find("note" if charge == round(charge) else "caution", text)
        elif liquid_K:
            validation.add(
                molecular_runs.liquid_results(potential, template, liquid_K, atoms, ps, seed)
            )
        else:
            box = molecular_runs.box_of(potential, template, 128)
            what = f"liquid {template.name}"
            validation.findings.append(heat.hot_run(potential, box, molecular_runs.HOT_K, what))
            validation.add(chemistry.liquid_binding(potential, template.name, box))
    return _concluded(validation, given, has_crystals=False)


def _hot_starts(potential: Potential, solids: list[Solid]) -> list[tuple[Atoms, float]]:
    """Return each bound crystal at twice its likely melting point; without any, a dense gas."""
    bound = filter(None, (solid.crystal or solid.rivals.get(str(solid.lowest)) for solid in solids))
    starts = [(heat.block(crystal, 128), 2 * heat.melting_guess(crystal)) for crystal in bound]
    return starts or list(filter(None, [heat.fluid_start(potential)]))


def _second(against: Any, potential: Potential, needs_stress: bool) -> tuple[Any, str | None]:
    if against is None:
        return None, None
    against = against.potential() if isinstance(against, Model) else against
    calculator = against.calculator(warn=False) if isinstance(against, Potential) else against
    if not hasattr(calculator, "get_potential_energy"):
        raise InputError(f"against must be a potential or an ASE calculator, not {against!r:.40}")
    name = against.name if isinstance(against, Potential) else type(against).__name__
    if not isinstance(calculator, PotentialCalculator):
        calculator = CheckedCalculator(calculator, vacuum=8.0)
    if needs_stress and "stress" not in calculator.implemented_properties:
        raise InputError(f"{name} gives no stress, which the properties of a crystal need")
    singles = [template.atoms for template in potential.terms.templates[:1]]
    for single in singles or (() if potential.terms.molecules else map(Atoms, potential.species)):
        symbol = single.get_chemical_formula()
        try:
            calculator.get_potential_energy(single)
        except Exception as error:  # a calculator may raise anything
            raise InputError(f"{name} cannot compute {symbol}: {error}") from None
    return calculator, f"{name} (other)" if name == potential.name else name
