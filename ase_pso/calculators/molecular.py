"""The valence sums and the non-bonded term of a force field, as the force kernels read them."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.nonbonded import WORK_ROWS, NonBondedPairs
from ase_pso.kernels.forces.system import Molecular
from ase_pso.kernels.forces.valence import MOST_VARIABLES
from ase_pso.kernels.runtime.calling import BLOCK, first_column
from ase_pso.kernels.runtime.simd import LANES, aligned_zeros
from ase_pso.potential.terms.ewald import LatticeSum
from ase_pso.potential.terms.nonbonded import TAPER, NonBonded
from ase_pso.potential.terms.valence import Valence
from ase_pso.structure.topology import Topology
from ase_pso.units import COULOMB

_NO_CUTOFF = 1e100


class CompiledValence(NamedTuple):
    """A valence sum, with the address of its compiled formula and the offset of its constants."""

    valence: Valence
    address: int
    offset: int


def shape_of(valence: Valence) -> tuple[int, int, int]:
    """Return the atoms of a chain, its variables, and the formula's row of its first value."""
    variables = len(valence.function.variables)
    return len(valence.labels), variables, first_column(variables or 1)


def type_indices(term: NonBonded, topology: Topology) -> Ints:
    """Return for each atom the row of its type in the term's table."""
    row_of = {name: row for row, name in enumerate(term.types)}
    return np.array([row_of[name] for name in topology.types], dtype=np.int64)


def lattice_of(term: NonBonded, charge_t: Floats) -> tuple[LatticeSum, dict] | None:
    """Return the lattice sum of a periodic term, with the factor of each two types."""
    names = list(term.types)
    if term.lattice is None:
        return None
    return (
        term.lattice,
        {
            (names[s], names[t]): COULOMB * charge_t[s] * charge_t[t]
            for s, t in zip(*np.triu_indices(len(names)), strict=True)
        },
    )


@lru_cache(maxsize=8)
def _smooth_polynomial(accuracy: float, cutoff: float) -> Floats:
    """Return erf(αr)/r, which is even in r, as a polynomial that is exact to the accuracy."""
    smooth = LatticeSum({}, accuracy, cutoff).smooth_part
    series = Chebyshev.interpolate(lambda u: smooth(cutoff * np.sqrt((u + 1) / 2)), 30)
    return np.ascontiguousarray(chebyshev.cheb2poly(series.trim(1e-4 * accuracy).coef)[::-1])


class MolecularField:
    """The part of a force field that acts on molecules with any bonds."""

    def __init__(self) -> None:
        self.valence: list[CompiledValence] = []
        self._non_bonded: tuple[NonBonded, Floats, int] | None = None

    def add_non_bonded(self, term: NonBonded, values: Mapping[str, float], group: int) -> Floats:
        """Take on the term, whose pairs are in this group, and return the charge of each type."""
        self._non_bonded = term, term.table(values), group
        return self._non_bonded[1][:, 0]

    def laid_out(self, topology: Topology) -> Molecular:
        chains = [topology.connectivity.chains(compiled.valence) for compiled in self.valence]
        ends = np.cumsum([0, *map(len, chains)]).tolist()
        formulas = [
            (address, offset, *shape_of(valence), *ends[k : k + 2])
            for k, (valence, address, offset) in enumerate(self.valence)
            if len(chains[k])
        ]
        return Molecular(
            np.array(formulas, dtype=np.int64).reshape(-1, 7),
            np.concatenate([np.zeros((0, 4), dtype=np.int64), *chains]).astype(
                np.uint32, order="C"
            ),
            aligned_zeros(MOST_VARIABLES + first_column(MOST_VARIABLES) + 1, BLOCK),
            self._pairs(topology),
        )

    def _pairs(self, topology: Topology) -> NonBondedPairs:
        work, nothing = aligned_zeros(WORK_ROWS, BLOCK + LANES), np.zeros(0)
        if self._non_bonded is None:
            no_pairs = np.zeros((0, 3), dtype=np.int64)
            return NonBondedPairs(-1, np.zeros((0, 3)), nothing, nothing, no_pairs, work)
        (term, table_t3, group), connectivity = self._non_bonded, topology.connectivity
        q_t, sigma_t, epsilon_t = table_t3.T
        atom_t3 = np.column_stack([q_t * np.sqrt(COULOMB), sigma_t / 2, 2 * np.sqrt(epsilon_t)])
        near, excluded = connectivity.near_pairs, len(connectivity.exclusions)
        near_p3 = np.column_stack([near, np.arange(len(near)) >= excluded]).astype(np.int64)
        is_periodic = term.lattice is not None
        return NonBondedPairs(
            group,
            atom_t3[type_indices(term, topology)],
            np.array([term.cutoff if is_periodic else _NO_CUTOFF, TAPER, *term.scale_14]),
            _smooth_polynomial(term.accuracy, term.cutoff) if is_periodic else nothing,
            np.ascontiguousarray(near_p3 if is_periodic else near_p3[excluded:]),
            work,
        )


def chunk_of(molecular: Molecular, shares: Sequence[int]) -> Molecular:
    """Return the k-th of n parts of the chains and near pairs, for ``shares`` of (k, n)."""
    (k, n), formulas, near_p3 = shares, molecular.formulas.copy(), molecular.pairs.near_p3
    first, count = formulas[:, 5].copy(), formulas[:, 6] - formulas[:, 5]
    formulas[:, 5], formulas[:, 6] = first + count * k // n, first + count * (k + 1) // n
    pairs = molecular.pairs._replace(near_p3=np.array_split(near_p3, n)[k].copy())
    return molecular._replace(formulas=formulas, pairs=pairs)
