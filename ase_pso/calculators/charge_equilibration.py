"""The compiled charge equilibration, and its arrays for the molecules of one structure."""

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from ase_pso.kernels.forces.charges import CULPRIT, Charges
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table
from ase_pso.potential.terms import ChargeEquilibration
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.function import Function
from ase_pso.structure.topology import Topology

_TOLERANCE = 1e-10  # eV, of the RMS difference in electronegativity that may remain


class ChargeField:
    """A charge equilibration term, compiled for the force kernels.

    The argument ``bind`` compiles a function with some constants, and returns the address of the
    function and the offset of the constants.
    """

    def __init__(
        self,
        terms: Terms,
        term: ChargeEquilibration,
        values: Mapping[str, float],
        bind: Callable[[Function, Mapping[str, float]], tuple[int, int]],
    ) -> None:
        charged = term.groups()
        self._forms = np.zeros((len(terms.reach), 2), dtype=np.int64)
        for k, group in enumerate(terms.reach):
            if group in charged:
                self._forms[k] = bind(*term.coupling(group, values, within=False))
        self._molecules = [m for m in terms.molecules if m.centre in term.exponents]
        inside = [(m.centre, m.ligand) for m in self._molecules]
        inside += [(m.ligand, m.ligand) for m in self._molecules]
        self._inside_formulas = [bind(*term.coupling(pair, values, within=True)) for pair in inside]
        self._chi, self._hardness = np.zeros((2, len(chemical_symbols)))
        for symbol, chi in term.electronegativities.items():
            table = term.coupling((symbol, symbol), values, within=True)[0].table
            assert isinstance(table, Table)
            self._chi[atomic_numbers[symbol]] = Formula(chi)(values)
            self._hardness[atomic_numbers[symbol]] = table.values[0]

    def laid_out(self, topology: Topology, pairs: int) -> Charges:
        members = [topology.members[molecule.formula] for molecule in self._molecules]
        bonds = [[(0, k) for k in range(1, rows.shape[1])] for rows in members]
        across = [list(combinations(range(1, rows.shape[1]), 2)) for rows in members]
        lists = [
            rows[:, np.array(index_pairs, dtype=int).reshape(-1, 2)].reshape(-1, 2)
            for rows, index_pairs in zip(2 * members, bonds + across, strict=True)
        ]
        ends, atoms = np.cumsum([0, *map(len, lists)]), len(topology.numbers)
        inside_i, inside_j = np.ascontiguousarray(np.concatenate(lists).T, dtype=np.uint32)
        dense = atoms * (atoms**2 < 4 * pairs)
        return Charges(
            self._forms,
            np.column_stack([self._inside_formulas, ends[:-1], ends[1:]]),
            inside_i,
            inside_j,
            self._chi[topology.numbers],
            self._hardness[topology.numbers],
            np.zeros((2, pairs)),
            np.zeros((2, len(inside_i))),
            np.zeros((dense, dense)),
            np.zeros(atoms),
            np.zeros((2, atoms)),
            np.zeros((4, ends[len(members)])),
            np.array([_TOLERANCE, 0.0, -1.0]),
        )


def divergence(charges: Charges | None, topology: Topology) -> str | None:
    """Say where the last solve diverged, if it did."""
    if charges is None or charges.numbers[CULPRIT] < 0:
        return None
    atom = int(charges.numbers[CULPRIT])
    return (
        f"the charge solve diverges at atom {atom} ({chemical_symbols[topology.numbers[atom]]}): "
        "molecules are too close, or too polarizable for the cutoff and the Slater exponents"
    )
