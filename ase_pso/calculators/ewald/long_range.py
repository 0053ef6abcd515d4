"""All of a lattice sum that the force kernel does not add from the neighbour list."""

import math
import warnings
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.calculators.ewald.reciprocal import Reciprocal, reciprocal_for
from ase_pso.errors import CoverageWarning, InputError
from ase_pso.kernels.forces.sites import spread_site_forces
from ase_pso.kernels.forces.system import System
from ase_pso.potential.terms.ewald import LatticeSum
from ase_pso.structure.neighbor_list import lengths, open_directions
from ase_pso.structure.topology import Topology
from ase_pso.units import COULOMB

_VOIGT = (0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1)


class LongRange:
    """The sum over wave vectors, less each charge's own field and that within its molecule.

    The factors c of c/r need not be products of charges: an ion may see other charges on a water
    molecule than another water does. Their matrix is therefore taken apart into sets of charges,
    each of which is summed with a sign. Ordinary charges make one set.

    Args:
        factors: The number c for each two species.
        sites: As in Evaluator.
        excluded: The pairs of atoms to leave out. By default all within a molecule.
    """

    def __init__(
        self,
        term: LatticeSum,
        factors: Mapping[tuple[str, ...], float],
        topology: Topology,
        sites: Mapping[str, Ints],
        excluded: Ints | None = None,
    ) -> None:
        if topology.cell.any(axis=1).sum() == 1:
            raise InputError("an Ewald sum takes crystals, slabs and clusters, but not wires")
        self._term = term
        self._reciprocal: Reciprocal | None = None
        atoms_of = {s: np.flatnonzero(topology.has(s)) for labels in factors for s in labels}
        sites_of = {s: sites[s][n] if s in sites else n for s, n in atoms_of.items() if len(n)}
        labels = list(sites_of)
        factor_ll = np.zeros((len(labels), len(labels)))
        for (a, b), factor in factors.items():
            if a in labels and b in labels:
                factor_ll[labels.index(a), labels.index(b)] = factor
                factor_ll[labels.index(b), labels.index(a)] = factor
        label_c = np.repeat(np.arange(len(labels)), [len(n) for n in sites_of.values()])
        self._site_c = np.concatenate([np.zeros(0, int), *sites_of.values()])
        sizes, vectors = np.linalg.eigh(factor_ll)
        self._sets = [
            (np.sign(size), np.sqrt(abs(size)) * vector[label_c])
            for size, vector in zip(sizes, vectors.T, strict=True)
            if abs(size) > 1e-13 * abs(sizes).max()
        ]
        atom_c = np.concatenate([np.zeros(0, int), *atoms_of.values()])
        if excluded is None:
            self._i_p, self._j_p = _pairs_within_molecules(topology.owners[atom_c])
        else:
            charge_n = np.full(len(topology.numbers), -1)
            charge_n[atom_c] = np.arange(len(atom_c))
            self._i_p, self._j_p = charge_n[excluded][(charge_n[excluded] >= 0).all(axis=1)].T

    def warn_if_charged(self) -> bool:
        """Warn if the cell has a net charge, and return whether it has."""
        square = sum(sign * q_c.sum() ** 2 for sign, q_c in self._sets) / COULOMB
        if abs(square) > 1e-6:
            warnings.warn(
                f"the cell has a net charge of size {math.sqrt(abs(square)):.3g} e, which a "
                "uniform background makes up for; its energy and stress depend on its size",
                CoverageWarning,
                stacklevel=6,
            )
        return bool(abs(square) > 1e-6)

    def complete(
        self, system: System, cell: Floats, energy: float, want_virial: bool, want_energies: bool
    ) -> float:
        """Add to a system that the kernel has just given this energy, and return the whole."""
        x_c3 = system.x_n3.take(self._site_c, axis=0)
        if not np.isfinite(x_c3).all():  # which would index the mesh anywhere
            return math.nan
        for sign, q_c in self._sets:
            potential_c, slope_c3, virial_33 = self.field(x_c3, cell, q_c, want_virial)
            results = sign / 2 * q_c * potential_c, sign * q_c[:, None] * slope_c3, sign * virial_33
            energy += self._add(system, *results, want_energies)
        return energy

    def _add(
        self,
        system: System,
        energy_c: Floats,
        gradient_c3: Floats,
        virial_33: Floats,
        want_energies: bool,
    ) -> float:
        """Add the results of the charges to those of the atoms, and return their energy."""
        extra = system._replace(
            gradient_n3=np.zeros_like(system.gradient_n3),
            energy_n=np.zeros_like(system.energy_n),
            virial=virial_33[_VOIGT],
        )
        extra.energy_n[self._site_c], extra.gradient_n3[self._site_c] = energy_c, gradient_c3
        if len(system.site_rows):
            spread_site_forces(extra, want_energies)
        system.gradient_n3[:] += extra.gradient_n3
        system.energy_n[:] += extra.energy_n * want_energies
        system.virial[:] += extra.virial
        return float(energy_c.sum())

    def field(
        self, x_c3: Floats, cell: Floats, q_c: Floats, want_virial: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Return the potential of one set of charges at each, its gradient, and the virial."""
        alpha, box, normal = self._term.alpha, cell, None
        if not cell.any(axis=1).all():
            (normal,), box = open_directions(cell), cell.copy()
            box[~cell.any(axis=1)] = normal * (height := self._slab_height(x_c3 @ normal, cell))
        if self._reciprocal is None or not np.array_equal(box, self._reciprocal.cell):
            self._reciprocal = reciprocal_for(self._term, box, len(x_c3))
        potential_c, slope_c3, virial_33 = self._reciprocal(x_c3, q_c, want_virial)
        net, volume = q_c.sum(), self._reciprocal.volume
        background = -np.pi * net / (volume * alpha**2)
        potential_c = potential_c + background - 2 * alpha / np.sqrt(np.pi) * q_c
        virial_33 -= np.eye(3) * background * net / 2
        if normal is not None:
            # The field of the slab's images along its normal is taken off again: Ballenegger,
            # Arnold and Cerdà, J. Chem. Phys. 131, 094107 (2009).
            z_c = x_c3 @ normal - (x_c3 @ normal).mean()
            dipole, scale = q_c @ z_c, 2 * np.pi / volume
            spread_c = q_c @ z_c**2 + net * (z_c**2 + height**2 / 6)
            potential_c += (of_images_c := scale * (2 * z_c * dipole - spread_c))
            slope_c3 += np.outer(2 * scale * (dipole - net * z_c), normal)
            virial_33 += (q_c @ of_images_c) / 2 * (2 * np.outer(normal, normal) - np.eye(3))
        if len(self._i_p):
            self._exclude(x_c3, q_c, potential_c, slope_c3, virial_33)
        return potential_c, slope_c3, virial_33

    def _slab_height(self, z_c: Floats, cell: Floats) -> float:
        """Return a period with so much vacuum that the longest wave in the plane dies out."""
        vacuum = max(self._term.cutoff, lengths(cell).max() * self._term.decay**2 / (2 * np.pi))
        return 4.0 * math.ceil((np.ptp(z_c) + vacuum) / 4)  # in steps, so that it seldom changes

    def _exclude(
        self, x_c3: Floats, q_c: Floats, potential_c: Floats, slope_c3: Floats, virial_33: Floats
    ) -> None:
        """Take off what the sum over wave vectors has for the pairs within a molecule."""
        alpha, i_p, j_p = self._term.alpha, self._i_p, self._j_p
        vector_p3 = x_c3.take(j_p, 0) - x_c3.take(i_p, 0)
        r_p = np.maximum(lengths(vector_p3), 1e-4)
        smooth_p = self._term.smooth_part(r_p)
        slope_p = (2 * alpha / np.sqrt(np.pi) * np.exp(-((alpha * r_p) ** 2)) - smooth_p) / r_p
        slope_3p = vector_p3.T * (slope_p / r_p)
        for end_p, source_p, sign in ((i_p, q_c[j_p], 1), (j_p, q_c[i_p], -1)):
            potential_c -= np.bincount(end_p, source_p * smooth_p, len(x_c3))
            for k in range(3):
                slope_c3[:, k] += sign * np.bincount(end_p, source_p * slope_3p[k], len(x_c3))
        virial_33 -= (slope_3p * (q_c[i_p] * q_c[j_p])) @ vector_p3


def _pairs_within_molecules(owner_c: Ints) -> Ints:
    order, pairs = np.argsort(owner_c, kind="stable"), [np.zeros((0, 2), dtype=int)]
    _, first_m, size_m = np.unique(owner_c[order], return_index=True, return_counts=True)
    for size in set(size_m.tolist()) - {1}:
        within = np.array(list(combinations(range(size), 2)))
        pairs.append((first_m[size_m == size, None, None] + within).reshape(-1, 2))
    return np.ascontiguousarray(order[np.concatenate(pairs)].T)
