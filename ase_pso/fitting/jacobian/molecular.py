"""What the Jacobian of a force field needs of a block of frames, and the columns that it gives."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, groupby

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.calculators.ewald.long_range import LongRange
from ase_pso.calculators.molecular import type_indices
from ase_pso.fitting.space import Space
from ase_pso.kernels.forces.valence import MOST_VARIABLES
from ase_pso.kernels.jacobian.columns import Call, Columns, Pairs
from ase_pso.kernels.jacobian.molecular import add_non_bonded_columns, add_valence_columns
from ase_pso.kernels.runtime.calling import BLOCK
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.nonbonded import TAPER, NonBonded
from ase_pso.potential.terms.valence import Valence
from ase_pso.structure.neighbor_list import lengths
from ase_pso.structure.topology import Topology
from ase_pso.units import COULOMB

_VOIGT = (0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1)


class TypeTable:
    """The q, σ and √ε of each type, as functions of the variables of a fit."""

    def __init__(self, term: NonBonded, space: Space, size: int) -> None:
        self._formulas = [f.formula.substitute(space.parameters.ties) for f in term.functions()]
        used = {name for formula in self._formulas for name in formula.names}
        self._index_of = {name: v for v, name in enumerate(space.names) if name in used}
        self._moved = np.array([v for v in self._index_of.values() if v < size], dtype=int)
        self._fixed = space.fixed
        self._last: tuple[bytes, tuple[Floats, Ints, Floats]] | None = None

    def __call__(self, values_v: Floats) -> tuple[Floats, Ints, Floats]:
        """Return the table, the variables that it depends on, and its derivatives by those."""
        if (last := self._last) is not None and last[0] == values_v.tobytes():
            return last[1]
        moved = self._moved
        step_m = 1e-5 * np.maximum(abs(values_v[moved]), 1e-2)
        shift_mv = np.eye(len(values_v))[moved] * step_m[:, None]
        trial_bv = values_v + np.vstack([np.zeros(len(values_v)), shift_mv, -shift_mv])
        named = self._fixed | {name: trial_bv[:, v] for name, v in self._index_of.items()}
        entry_kb = np.array(
            [formula(named) + 0 * trial_bv[:, :1].sum(1) for formula in self._formulas]
        )
        ahead_km, behind_km = np.split(entry_kb[:, 1:], 2, axis=1)
        table_t3, slope_km = entry_kb[:, 0].reshape(-1, 3), (ahead_km - behind_km) / (2 * step_m)
        with np.errstate(invalid="ignore"):  # a negative ε gives no loss
            table_t3 = np.column_stack([table_t3[:, :2], np.sqrt(table_t3[:, 2])])
        slope_km[2::3] /= 2 * np.maximum(table_t3[:, 2:], 1e-8)
        self._last = values_v.tobytes(), (result := (table_t3, moved, slope_km))
        return result


class MolecularBlock:
    """The positions, chains and non-bonded pairs of some frames, numbered in one sequence.

    Attributes:
        molecules: The names of the templates that occur.
        in_contact: Those that share a frame with another molecule, or with a periodic image.
    """

    def __init__(
        self, terms: Terms, topologies: Sequence[Topology], listed: Pairs | None, stress: bool
    ) -> None:
        sizes = [len(topology.numbers) for topology in topologies]
        self._first_f = np.cumsum([0, *sizes])
        self._x_n3 = np.concatenate([topology.positions for topology in topologies])
        self._frame_n = np.repeat(np.arange(len(sizes)), sizes)
        runs = groupby(range(len(sizes)), lambda f: topologies[f].connectivity)
        self._runs = [(connectivity, self._first_f[list(frames)]) for connectivity, frames in runs]
        self._chains: dict[tuple[str, tuple[str, ...]], Ints] = {}
        self.molecules = {name for topology in topologies for name in _templates_in(topology)}
        crowded = (t for t in topologies if t.owners.any() or _feels_its_images(t))
        self.in_contact = {name for topology in crowded for name in _templates_in(topology)}
        self._long_ranges: list[tuple[int, Floats, Floats]] = []
        if (term := terms.non_bonded) is not None:
            assert listed is not None
            self._type_n = np.concatenate([type_indices(term, t) for t in topologies])
            is_periodic_f = np.array([topology.cell.any() for topology in topologies])
            periodic = terms.periodic.non_bonded
            assert periodic is not None
            self._list_pairs(periodic, listed, is_periodic_f)
            for f in np.flatnonzero(is_periodic_f).tolist():
                self._long_ranges.append((f, *_unit_fields(periodic, topologies[f], stress)))

    def _joined(self, rows_of: Sequence[Ints]) -> Ints:
        """Return rows of atoms for all frames, given those of each run of like frames."""
        shifted = [
            (first_f[:, None, None] + rows).reshape(-1, rows.shape[1])
            for (_, first_f), rows in zip(self._runs, rows_of, strict=True)
        ]
        return np.ascontiguousarray(np.concatenate(shifted))

    def chains(self, valence: Valence) -> Ints:
        if (key := valence[:2]) not in self._chains:
            self._chains[key] = self._joined([known.chains(valence) for known, _ in self._runs])
        return self._chains[key]

    def add_valence(self, valence: Valence, call: Call, shape: Ints, out: Columns) -> None:
        work = np.empty((MOST_VARIABLES, BLOCK))
        add_valence_columns(call, shape, self.chains(valence), self._frame_n, self._x_n3, work, out)

    def _list_pairs(self, term: NonBonded, listed: Pairs, is_periodic_f: np.ndarray) -> None:
        """Join the near pairs to the listed ones, and work out what only the distances decide."""
        pairs_14 = self._joined([known.pairs_14 for known, _ in self._runs])
        excluded = self._joined([known.exclusions for known, _ in self._runs])
        excluded = excluded[is_periodic_f[self._frame_n[excluded[:, 0]]]]
        i_p, j_p = np.concatenate([pairs_14, excluded]).T
        near_r_p = lengths(vector_p3 := self._x_n3[j_p] - self._x_n3[i_p])
        near = (i_p, j_p, self._frame_n[i_p], near_r_p, vector_p3.T / near_r_p)
        self._pairs = pairs = Pairs(
            *(
                np.ascontiguousarray(np.concatenate([old, new.astype(old.dtype)], axis=-1))
                for old, new in zip(listed, near, strict=True)
            )
        )
        counts = [len(listed.r_p), len(pairs_14), len(excluded)]
        coulomb_p, lj_p = (np.repeat([1.0, scale, 0.0], counts) for scale in term.scale_14)
        r_p, is_periodic_p = pairs.r_p, is_periodic_f[pairs.frame_p]
        smooth_p, smooth_slope_p, s_p = 0.0, 0.0, np.ones(len(r_p))
        if is_periodic_p.any():
            assert term.lattice is not None
            alpha, whole_p = term.lattice.alpha, term.lattice.smooth_part(r_p)
            bell_p = 2 * alpha / np.sqrt(np.pi) * np.exp(-((alpha * r_p) ** 2))
            smooth_p, smooth_slope_p = is_periodic_p * [whole_p, (bell_p - whole_p) / r_p]
            s_p = np.where(is_periodic_p, ((term.cutoff - r_p) / TAPER).clip(0, 1), 1.0)
        self._factor_p4 = np.column_stack(
            [
                COULOMB * (s_p > 0) * (coulomb_p / r_p - smooth_p),
                COULOMB * (s_p > 0) * (-coulomb_p / r_p**2 - smooth_slope_p),
                lj_p * s_p**3 * (10 + s_p * (6 * s_p - 15)),
                lj_p * -30 / TAPER * (s_p * (1 - s_p)) ** 2,
            ]
        )

    def add_non_bonded(
        self, table_t3: Floats, moved: Ints, slope_km: Floats, totals: Sequence[Floats]
    ) -> None:
        """Add to the energies, gradients and virials of one candidate; see TypeTable."""
        size = 1 + table_t3.size * bool(len(moved))
        out = Columns(
            *(np.zeros((1, size, *total.shape[1:])) for total in totals), np.zeros((0, 0))
        )  # type: ignore[call-arg]
        add_non_bonded_columns(self._pairs, self._factor_p4, self._type_n, table_t3, out)
        by_type = [array[0] for array in out[:3]]
        for frame, field_tn4, virial_tt6 in self._long_ranges:
            self._add_long_range(frame, field_tn4, virial_tt6, table_t3[:, 0], *by_type)
        for total, column_k in zip(totals, by_type, strict=True):
            total[0] += column_k[0]
            for k, m in zip(*np.nonzero(slope_km), strict=True):
                total[1 + moved[m]] += slope_km[k, m] * column_k[1 + k]

    def _add_long_range(
        self,
        frame: int,
        field_tn4: Floats,
        virial_tt6: Floats,
        q_t: Floats,
        energy_cf: Floats,
        gradient_cn3: Floats,
        virial_cf6: Floats,
    ) -> None:
        """Add the sum over wave vectors, which is quadratic in the charges."""
        atoms = slice(*self._first_f[frame : frame + 2])
        is_tn = self._type_n[atoms] == np.arange(len(q_t))[:, None]
        q_n, field_n4 = q_t @ is_tn, np.tensordot(q_t, field_tn4, 1)
        # The derivative by each charge; by Euler's theorem, these give the sum itself too.
        product_tn4 = is_tn[:, :, None] * field_n4 + q_n[:, None] * field_tn4
        derivatives = [(energy_cf[:, frame], product_tn4[:, :, 0].sum(axis=1) / 2)]
        if gradient_cn3.shape[1]:
            derivatives.append((gradient_cn3[:, atoms], product_tn4[:, :, 1:]))
        if virial_cf6.shape[1]:
            derivatives.append((virial_cf6[:, frame], 2 * np.tensordot(q_t, virial_tt6, 1)))
        for total_c, by_charge_t in derivatives:
            total_c[0] += np.tensordot(q_t, by_charge_t, 1) / 2
            if len(total_c) > 1:
                total_c[1::3] += by_charge_t


def _templates_in(topology: Topology) -> list[str]:
    return [name for name, rows in topology.connectivity.members.items() if len(rows)]


def _feels_its_images(topology: Topology) -> bool:
    """Tell a crystal of one molecule from a molecule that a plane-wave code had in a box."""
    volume = abs(np.linalg.det(topology.cell))
    return bool(topology.cell.any() and volume < 40 * len(topology.numbers))


def _unit_fields(term: NonBonded, topology: Topology, stress: bool) -> tuple[Floats, Floats]:
    """Return the potential and its gradient from unit charges on each type, and their virials."""
    assert term.lattice is not None
    long_range, size = LongRange(term.lattice, {}, topology, {}), len(term.types)
    is_tn = 1.0 * (type_indices(term, topology) == np.arange(size)[:, None])

    def field(q_n: Floats) -> tuple[Floats, Floats]:
        *parts, virial_33 = long_range.field(topology.positions, topology.cell, q_n, stress)
        return COULOMB * np.column_stack(parts), COULOMB * virial_33[_VOIGT]

    field_tn4, own_t6 = map(np.array, zip(*map(field, is_tn), strict=True))
    virial_tt6 = np.zeros((size, size, 6))
    for s, t in combinations_with_replacement(range(size * stress), 2):
        both = 4 * own_t6[s] if s == t else field(is_tn[s] + is_tn[t])[1]
        virial_tt6[s, t] = virial_tt6[t, s] = (both - own_t6[s] - own_t6[t]) / 2
    return field_tn4, virial_tt6
