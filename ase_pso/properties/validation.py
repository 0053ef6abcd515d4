"""The validation of a potential, which runs all its checks in one call."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, reference_states

from ase_pso import limits
from ase_pso.arrays import Floats
from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.calculators.external import CheckedCalculator
from ase_pso.errors import InputError, finite, positive, unknown, whole
from ase_pso.fitting.net_charges import net_charges
from ase_pso.hopping.preparation import refuse_atom_types
from ase_pso.md.dynamics import UnstableError
from ase_pso.models.naming import bond_length
from ase_pso.potential.model import Model, as_potential
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.collection import Terms
from ase_pso.properties import clusters, heat, molecular_runs, molecules, solids
from ase_pso.properties.crystals import BINARY, ELEMENTAL
from ase_pso.properties.dimers import approaches, dimer_results, main_well
from ase_pso.properties.false_wells import false_well
from ase_pso.properties.parts import charges_of
from ase_pso.properties.results import Results, Validation, worst_first
from ase_pso.properties.solids import Solid, natural_phase
from ase_pso.runtime.ranks import Ranks, ranks_of, side_by_side
from ase_pso.runtime.threads import thread_count

_MEMBERS = 12
_OF_RUNS = (*heat.PROPERTIES, *molecular_runs.PROPERTIES)
_PROPERTIES = dict.fromkeys(
    (*solids.PROPERTIES, *clusters.PROPERTIES, *molecules.PROPERTIES, *_OF_RUNS)
)


def _has_no_simple_crystal(potential: Potential) -> bool:
    """Say whether it has fixed charges on several elements that make no neutral 1:1 compound."""
    charges = list(charges_of(potential).values())
    if potential.terms.molecules or len(charges) < 2 or not any(charges):
        return False
    return len(charges) > 2 or abs(sum(charges)) > 1e-6


def _solids(potential: Potential) -> Iterator[tuple[str, float]]:
    """Yield each element, and a 1:1 compound of two, with roughly the length of its bonds."""
    if potential.terms.molecules or _has_no_simple_crystal(potential):
        return
    is_ionic = any(p.unit == "e" and potential.values[n] for n, p in potential.parameters.items())
    calculator = potential.calculator(warn=False)
    for approach in approaches(potential):
        symbols = list(dict.fromkeys((approach.first + approach.second).symbols))
        bond = bond_length(symbols[0], symbols[-1])
        r = np.geomspace(0.25, 4 * bond, 120)
        well = main_well(r, approach.energies(calculator, r), approach.usual)
        if well is not None and not 0.65 < r[well] / bond < 1.4:  # as in reduced units
            bond = float(r[well])
        if (len(symbols) == 1 and not is_ionic) or len(symbols) == len(potential.species) == 2:
            yield "".join(symbols), bond


def validate(
    potential: Potential | Model,
    *,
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
    """Look for holes in a potential, and compute what it predicts.

    A force field gets the conformers, frequencies and torsion profiles of its molecules, and a run
    of each at 500 K. With ``liquid_K`` it also gets their densities and heats of vaporisation.

    Args:
        crystal: The structure to describe, such as "bcc". By default the element's own.
        references: Values to show beside ours, by keys such as "Cu.c11", or "c11" for the first.
        against: A second potential or any ASE calculator, for the static properties.
        liquid_K: Also give g(r) and the diffusion constant at this temperature.
        melting: Also give the melting point by the Z method, at the volume of the cold crystal.
        atoms, lattice_constant, duration_ps: Of those runs. By default the potential's lattice.
        threads, comm: They divide the runs of the Z method; see ParticleSwarm.
    """
    tested = as_potential(potential)
    refuse_atom_types(tested.terms, "a validation")
    if crystal is not None and crystal not in ELEMENTAL | BINARY:
        raise unknown("crystal structure", crystal, ELEMENTAL | BINARY)
    whole(atoms, "the number of atoms", 32, limits.VALIDATION_ATOMS)
    whole(rng, "the seed", least=0)
    for value, what in (
        (liquid_K, "the temperature"),
        (lattice_constant, "the lattice constant"),
        (duration_ps, "the duration"),
    ):
        if value is not None:
            positive(value, what)
    given = {key: _checked_reference(key, value) for key, value in (references or {}).items()}
    if tested.terms.has_valence:
        asked = {"crystal": crystal, "melting": melting, "lattice_constant": lattice_constant}
        for name in filter(asked.get, asked):
            raise InputError(f"{name} is for crystals, and this is a force field of molecules")
        return _of_force_field(tested, given, against, liquid_K, atoms, duration_ps, rng)
    kinds = dict(_solids(tested))
    subjects = [*kinds, *clusters.cluster_formulas(tested)]
    for subject in (key.rpartition(".")[0] for key in given):
        if subject and subject not in subjects:
            raise unknown("solid or cluster", subject, subjects)
    ranks = ranks_of(comm)
    threads = thread_count(threads, ranks.neighbours())
    other, other_name = _second(against, tested)

    validation, members = (
        Validation(potential=tested, other_name=other_name),
        tested.ensemble[:_MEMBERS],
    )
    validation.add(dimer_results(tested, other, other_name or ""))
    if (text := false_well(tested)) is not None:
        validation.find("unsafe", f"{text[0].upper()}{text[1:]}.")
    if _has_no_simple_crystal(tested):
        text = "No crystal was tested, because the charges make no neutral 1:1 compound."
        validation.find("caution", text)
    radius = round(4 * max(kinds.values(), default=2.25), 1)
    boxed, *boxed_members = (_for_a_box(one, radius) for one in (tested, *members))
    if kinds and np.inf in tested.terms.periodic.at(tested.values).reach.values():
        text = f"The potential has no cutoff, so in crystals it was tapered off at {radius:g} Å."
        validation.find("note", text)
    described = []
    for formula, bond in kinds.items():
        phase = crystal if crystal in (ELEMENTAL if formula in atomic_numbers else BINARY) else None
        solid = _solid(boxed, formula, bond, phase, boxed_members, other, other_name or "")
        described.append(solid)
        validation.add(solid)
    validation.add(clusters.cluster_results(tested, members, other))
    validation.findings += [heat.hot_run(boxed, *start) for start in _hot_starts(tested, described)]
    _add_references(validation, given)  # now, so that a key that does not apply costs no long run

    if liquid_K or melting:
        stable = [(solid, solid.crystal) for solid in described if solid.crystal is not None]
        if not stable:
            validation.find("caution", "There is no stable crystal to melt.")
        for solid, at_rest in stable:
            name, piece = solid.formula, heat.block(at_rest, atoms, lattice_constant)
            guess_K = heat.melting_guess(at_rest, solid.shear)
            try:
                if liquid_K:
                    ps, stream = duration_ps, np.random.default_rng(rng)
                    validation.add(
                        heat.liquid(boxed, name, piece, liquid_K, 4 * guess_K, ps, stream)
                    )
                if melting:
                    runs = _z_runs(boxed, piece, duration_ps, rng, ranks, threads)
                    validation.add(heat.melting(name, guess_K, runs))
            except UnstableError as error:
                validation.find("unsafe", f"In a run of {name}, {error}.")
        _add_references(validation, given)
    validation.findings = worst_first(validation.findings)
    return validation


def _of_force_field(
    potential: Potential,
    given: Mapping[str, float],
    against: Any,
    liquid_K: float | None,
    atoms: int,
    ps: float,
    seed: int,
) -> Validation:
    templates = [template for template in potential.terms.templates if template.bonds]
    if not templates:
        raise InputError("a validation of bonded terms needs the molecules of force-field")
    for subject in {key.rpartition(".")[0] for key in given} - {"", *(t.name for t in templates)}:
        raise unknown("molecule", subject, [template.name for template in templates])
    other, other_name = _second(against, potential)
    validation = Validation(potential=potential, other_name=other_name)
    for template in templates:
        validation.add(
            molecules.MoleculeResults(potential, template, other, other_name or "", seed)
        )
    _add_references(validation, given)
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
    _add_references(validation, given)
    validation.findings = worst_first(validation.findings)
    return validation


def _checked_reference(key: str, value: float) -> float:
    if (name := key.rpartition(".")[2]) not in _PROPERTIES:
        raise unknown("property", name, _PROPERTIES)
    return finite(value, f"the reference {key}")


def _hot_starts(potential: Potential, described: list[Solid]) -> list[tuple[Atoms, float]]:
    """Return each bound crystal at twice its likely melting point; without any, a dense gas."""
    starts = [
        (heat.block(solid.bound, 128), 2 * heat.melting_guess(solid.bound, solid.shear))
        for solid in described
        if solid.bound
    ]
    return starts or list(filter(None, [heat.fluid_start(potential)]))


def _z_runs(
    potential: Potential, piece: Atoms, ps: float, seed: int, ranks: Ranks, threads: int
) -> Callable[[Floats], list[heat.Point]]:
    """Return a function that makes runs of the Z method side by side, each with its own seed."""

    def runs(starts_K: Floats) -> list[heat.Point]:
        def run(k: int) -> heat.Point:
            stream = np.random.default_rng([seed, round(starts_K[k] * 1000)])
            return heat.z_point(potential, piece, float(starts_K[k]), ps, stream)

        return side_by_side(run, len(starts_K), ranks, threads)

    return runs


def _for_a_box(potential: Potential, radius: float) -> Potential:
    """Return the potential with a cutoff for the terms that have none."""
    if potential.terms.periodic.sums.lattice_sums:  # where the lattice sum sees to that
        return potential
    terms = [
        replace(term, cutoff=radius) if getattr(term, "cutoff", radius) is None else term  # type: ignore[type-var]
        for term in potential.terms
    ]
    return Potential(potential.name, Terms(terms), potential.parameters)


def _second(against: Any, potential: Potential) -> tuple[Any, str | None]:
    if against is None:
        return None, None
    against = against.potential() if isinstance(against, Model) else against
    calculator = against.calculator(warn=False) if isinstance(against, Potential) else against
    if not hasattr(calculator, "get_potential_energy"):
        raise InputError(f"against must be a potential or an ASE calculator, not {against!r:.40}")
    name = against.name if isinstance(against, Potential) else type(against).__name__
    if not isinstance(calculator, PotentialCalculator):
        calculator = CheckedCalculator(calculator)
    singles = [template.atoms for template in potential.terms.templates[:1]]
    for single in singles or (() if potential.terms.molecules else map(Atoms, potential.species)):
        symbol = single.get_chemical_formula()
        try:
            calculator.get_potential_energy(single)
        except Exception as error:  # a calculator may raise anything
            raise InputError(f"{name} cannot compute {symbol}: {error}") from None
    return calculator, f"{name} (other)" if name == potential.name else name


def _solid(
    potential: Potential,
    formula: str,
    bond: float,
    phase: str | None,
    members: list[Potential],
    other: Any,
    name: str,
) -> Solid:
    """Return the results of the potential, with its ensemble's spread and the other's."""
    solid = Solid(formula, potential.calculator(warn=False), potential.name, bond, phase)

    def values(results: Results) -> dict[str, float | str]:
        return {row.name: row.value for row in results.rows}

    spread = [
        values(Solid(formula, m.calculator(warn=False), "", bond, solid.phase, False))
        for m in members
    ]
    theirs = None if other is None else Solid(formula, other, name, bond, solid.phase, False)
    for row in solid.rows:
        numbers = [x for properties in spread if isinstance(x := properties.get(row.name), float)]
        if len(numbers) > 1 and isinstance(row.value, float):
            row.error = float(np.std(numbers, ddof=1))
        row.other = None if theirs is None else values(theirs).get(row.name)
        if row.name == "a" and solid.phase == natural_phase(formula):
            row.reference = reference_states[atomic_numbers[formula]]["a"]
    if theirs is not None:
        solid.curves += [curve._replace(style="--") for curve in theirs.curves]
    return solid


def _add_references(validation: Validation, given: Mapping[str, float]) -> None:
    rows = {
        row.name: row for row in reversed(validation.rows)
    }  # a bare name means its first subject
    rows |= {row.key: row for row in validation.rows}
    # What is unstable or not bound lacks some rows, through no fault of the key.
    is_complete = not any(row.value in (solids.UNSTABLE, solids.UNBOUND) for row in validation.rows)
    for key, value in given.items():
        if key in rows:
            rows[key].reference = value
        elif is_complete and key.rpartition(".")[2] not in _OF_RUNS:
            raise unknown("property of this potential:", key, [*rows, *heat.PROPERTIES])
