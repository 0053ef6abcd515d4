"""The bond lengths and angles that each type of chain has in the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError
from ase_pso.models.force_fields.molecules import Species, bond_lengths

Key = tuple[str, ...]
_LINEAR = np.radians(160)  # a mean beyond this is that of a straight angle, which shakes
_TWO_KINDS = np.radians(25)  # a spread that no vibration has
_FLAT = np.radians(352)  # the least sum of the mean angles at a planar atom


def forwards(key: Sequence[str]) -> Key:
    """Return the types of a chain in the direction under which it is listed."""
    return min(tuple(key), tuple(key[::-1]))


def _angles(x_gn3: Floats, angles: Ints) -> Floats:
    u, v = (x_gn3[:, angles[:, k]] - x_gn3[:, angles[:, 1]] for k in (0, 2))
    return np.asarray(np.arctan2(np.linalg.norm(np.cross(u, v), axis=2), (u * v).sum(axis=2)))


class Geometry(NamedTuple):
    """The types of chain in some molecules.

    Attributes:
        bonds, angles: The mean of each type, in Å and radians. A straight angle has exactly π.
        torsions: For each type, how many torsions share its central bond.
        impropers: For each type, whether its central atom is planar.
    """

    bonds: dict[Key, float]
    angles: dict[Key, float]
    torsions: dict[Key, int]
    impropers: dict[Key, bool]


def geometry_of(species: Sequence[Species], types: Sequence[Sequence[str]]) -> Geometry:
    samples: dict[Key, list[Floats]] = {}
    for kind, own in zip(species, types, strict=True):
        x_gn3, known = np.array(kind.geometries), kind.connectivity
        for rows, measure in ((known.bonds, bond_lengths), (known.angles, _angles)):
            for row, value_g in zip(rows, measure(x_gn3, rows).T, strict=True):
                samples.setdefault(forwards([own[n] for n in row]), []).append(value_g)
    geometry = Geometry({}, {}, {}, {})
    for key in sorted(samples):
        mean = round(float((values := np.concatenate(samples[key])).mean()), 4)
        if len(key) == 2:
            geometry.bonds[key] = mean
        elif values.std() > _TWO_KINDS:
            low, high = np.degrees(np.quantile(values, [0.1, 0.95]))
            raise InputError(
                f"the {'–'.join(key)} angles range from {low:.0f}° to {high:.0f}°, as those of cis "
                "and trans ligands or of a spiro atom do, but a force field has one angle for "
                "each three types; tell those atoms apart in an array atom_type, or fit many-body"
            )
        else:
            geometry.angles[key] = np.pi if mean > _LINEAR else mean
    for kind, own in zip(species, types, strict=True):
        known = kind.connectivity
        for row in known.torsions:
            key = forwards([own[n] for n in row])
            # The dihedral of a straight chain has no meaning.
            if all(geometry.angles[forwards(key[k : k + 3])] < np.pi for k in (0, 1)):
                first, second = (len(known.partners[n]) - 1 for n in row[1:3])
                geometry.torsions[key] = first * second
        for centre, *ends in ([own[n] for n in row] for row in known.impropers):
            angles = [geometry.angles[forwards([ends[k - 1], centre, ends[k]])] for k in range(3)]
            if max(angles) < np.pi:
                geometry.impropers[centre, *sorted(ends)] = sum(angles) > _FLAT
    return geometry
