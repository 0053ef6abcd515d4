"""The model ``force-field``, which is built from the molecules that it is for."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.errors import InputError, finite, whole
from ase_pso.io.files import PathLike
from ase_pso.models.force_fields import estimates
from ase_pso.models.force_fields.cheminformatics import given_species
from ase_pso.models.force_fields.geometry import geometry_of
from ase_pso.models.force_fields.molecules import (
    Species,
    assigned_types,
    bond_lengths,
    perceived_species,
    templates_of,
    with_geometries,
)
from ase_pso.models.force_fields.valence_terms import ValenceTerms, expected
from ase_pso.models.monomers import parts_of
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff, NonBonded, Template
from ase_pso.potential.terms.cutoff import as_cutoff
from ase_pso.potential.terms.ewald import LIQUID_ACCURACY, RADIUS
from ase_pso.potential.terms.nonbonded import plain_radius

NAME = "force-field"


def force_field(
    atoms: Atoms | PathLike | Iterable[Atoms | PathLike],
    *,
    topology: PathLike | Iterable[PathLike] | None = None,
    cross_terms: bool = True,
    depth: int = 2,
    coulomb_14: float = 0.5,
    lennard_jones_14: float = 0.5,
    cutoff: Cutoff | float | None = None,
    accuracy: float = LIQUID_ACCURACY,
    **values: Any,
) -> Model:
    """A force field for any molecules: bonds, angles, torsions, Lennard-Jones and charges.

    Every parameter has a prior, and starts at its centre, so the model is a rough force field even
    before a fit.

    Args:
        atoms: Frames of the molecules, alone or mixed, in any atom order. The bonds and the atom
            types follow from them, unless they have an array ``atom_type``. Without frames, give
            what ``topology`` takes, or names from ASE's ``g2`` collection, as in "(CH3OH)(H2O)".
        topology: The molecules, if their bonds and charges are not to be perceived: SMILES, or
            PDB, SDF, MOL or MOL2 files. This needs RDKit.
        cross_terms: If false, bonds and angles are harmonic and are coupled to nothing, which is
            the form that every MD code has.
        depth: Atoms share a type if their surroundings are alike up to so many bonds away.
        coulomb_14, lennard_jones_14: The factors for atoms that are three bonds apart.
        cutoff, accuracy: Of Lennard-Jones and of the Ewald sum, in a periodic cell.

    Example:
        >>> from ase.build import molecule
        >>> from ase_pso import models
        >>> model = models.force_field(molecule("CH3OH"), cross_terms=False)
        >>> [name for name in model.parameters if name.startswith("r0")]
        ['r0_C1_H1', 'r0_C1_O1', 'r0_H2_O1']
    """
    if not isinstance(cross_terms, bool):
        raise InputError(f"cross_terms must be true or false, not {cross_terms!r:.40}")
    for name, factor in (("coulomb_14", coulomb_14), ("lennard_jones_14", lennard_jones_14)):
        if not 0 <= finite(factor, name) <= 1:
            raise InputError(f"{name} must be from 0 to 1, not {factor:g}")
    species = _species(atoms, topology)
    types = assigned_types(species, whole(depth, "the depth", least=0, most=20))
    templates = templates_of(species, types)
    numbers = {
        n: z
        for k, own in zip(species, types, strict=True)
        for n, z in zip(own, k.graph.numbers, strict=True)
    }
    valence = ValenceTerms(geometry_of(species, types), numbers, cross_terms)
    parameters = [*_charges(species, templates, values), *_lennard_jones(species, templates)]
    non_bonded = NonBonded(
        {name: (f"q_{name}", f"sigma_{name}", f"epsilon_{name}") for name in sorted(numbers)},
        (coulomb_14, lennard_jones_14),
        plain_radius(as_cutoff(cutoff) or Cutoff(RADIUS)),
        accuracy,
    )
    if len(templates) > 1:  # the offsets of the elements cannot tell isomers apart
        templates = [replace(template, energy=f"E_{template.name}") for template in templates]
        parameters += [expected(f"E_{template.name}", 0, 100, "eV") for template in templates]
    terms = [*templates, non_bonded, *valence.terms]
    model = Model(terms, [*parameters, *valence.parameters], name=NAME)
    return model.with_parameters(**values)


def _species(atoms: Any, topology: Any) -> list[Species]:
    def listed(given: Any) -> list[Any]:
        is_one = isinstance(given, Atoms | str | os.PathLike) or not isinstance(given, Iterable)
        return [given] if is_one else list(given)

    given, named = listed(atoms), [] if topology is None else listed(topology)
    if len(given) == 1 and isinstance(given[0], str) and given[0].startswith("("):
        given = list({id(monomer): monomer for monomer in parts_of(given[0])}.values())
    frames = [item for item in given if isinstance(item, Atoms)]
    named += [item for item in given if not isinstance(item, Atoms)]
    for item in named:
        if not isinstance(item, str | os.PathLike):
            raise InputError(f"expected Atoms, a SMILES or a file of molecules, not {item!r:.40}")
    if not named:
        if not any(map(len, frames)):
            raise InputError("a force field needs at least one molecule")
        species = perceived_species(frames)
        if not any(kind.graph.bonds for kind in species):
            raise InputError("the frames have no bonds, so they need no force field; fit pairs")
        return species
    if any(frame.has("atom_type") for frame in frames):
        raise InputError("give the molecules by their topology or by an array atom_type, not both")
    with_geometries(species := given_species(named), frames)
    return species


def _lennard_jones(species: Sequence[Species], templates: Sequence[Template]) -> list[Parameter]:
    guesses = {}
    for kind, template in zip(species, templates, strict=True):
        for name, symbol, partners in zip(
            template.types, template.elements, kind.connectivity.partners, strict=True
        ):
            numbers = [kind.graph.numbers[n] for n in partners]
            guesses[name] = estimates.lennard_jones(symbol, numbers, kind.charge or 0)
    parameters = []
    for name, (sigma, epsilon) in sorted(guesses.items()):
        parameters += [
            expected(f"sigma_{name}", sigma, 0.1, "Å", (0.75 * sigma, 1.25 * sigma)),
            expected(f"epsilon_{name}", epsilon, 0.25 * epsilon, "eV", (epsilon / 4, 3 * epsilon)),
        ]
    return parameters


def _charges(
    species: Sequence[Species], templates: Sequence[Template], settings: Mapping[str, Any]
) -> list[Parameter]:
    """Return a charge for each type. Some are tied so that each molecule keeps its net charge."""
    names = sorted({name for template in templates for name in template.types})
    count_mt = np.array([[template.types.count(name) for name in names] for template in templates])
    sum_t = np.zeros(len(names))
    for kind, template in zip(species, templates, strict=True):
        length_b = bond_lengths(np.array(kind.geometries), kind.connectivity.bonds).mean(axis=0)
        rows = list(map(names.index, template.types))
        np.add.at(sum_t, rows, estimates.partial_charges(kind, length_b))
    net_m, q_t = np.array([kind.charge for kind in species]), sum_t / count_mt.sum(axis=0)
    q_t += np.linalg.lstsq(count_mt, net_m - count_mt @ q_t, rcond=None)[0]
    if not np.allclose(count_mt @ q_t, net_m):
        raise InputError(
            "no charges by type give all molecules their net charges; tell more atoms apart, "
            "with a greater depth or in the array atom_type"
        )
    preference_t = np.array([_preference_for_a_tie(settings.get(f"q_{name}")) for name in names])
    ties = _ties(count_mt, net_m, names, preference_t)
    return [
        Parameter(f"q_{name}", unit="e", tie=ties[name], prior=(round(q, 6), 0.1))
        if name in ties
        else expected(f"q_{name}", q, 0.1, "e", (q - 0.5, q + 0.5))
        for name, q in zip(names, q_t.tolist(), strict=True)
    ]


def _preference_for_a_tie(setting: Any) -> int:
    """Return 2 for a charge that the user leaves alone, 0 if it is fixed or tied, and else 1."""
    if setting is None:
        return 2
    return int(isinstance(setting, Mapping) and not (setting.get("fixed") or setting.get("tie")))


def _ties(
    count_mt: np.ndarray, net_m: np.ndarray, names: Sequence[str], preference_t: np.ndarray
) -> dict[str, str]:
    """Solve the equations of the net charges exactly, each for its most numerous type.

    A charge that the user has set is passed over, if there is another.
    """
    rows = np.vectorize(Fraction)(np.column_stack([count_mt, net_m]).astype(object))
    pivots = {}
    for m in range(len(rows)):
        if options := [t for t in range(len(names)) if rows[m, t] and preference_t[t]]:
            pivots[m] = t = max(options, key=lambda t: (preference_t[t], abs(rows[m, t])))
            pivot = rows[m] / rows[m, t]
            rows -= np.outer(rows[:, t], pivot)
            rows[m] = pivot
    ties = {}
    for m, t in pivots.items():
        terms = [f"{-c}*q_{name}" for name, c in zip(names, rows[m], strict=False) if c]
        terms = [term for term in terms if not term.endswith(f"*q_{names[t]}")]
        text = " + ".join([str(rows[m, -1])] * bool(rows[m, -1] or not terms) + terms)
        ties[names[t]] = text.replace("+ -", "- ")
    return ties
