"""The features of atoms in the many-body basis, and the design matrix that they make."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from ase_pso.arrays import Floats, Ints
from ase_pso.calculators.expansions import INTERVALS, padded, radial_table
from ase_pso.errors import InputError
from ase_pso.kernels.moments import design as kernels
from ase_pso.kernels.moments.basis import scratch_for
from ase_pso.kernels.moments.design import Gradients, Neighbors
from ase_pso.kernels.runtime.simd import LANES, aligned_zeros
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.many_body_basis import EMBEDDING_BASIS, Basis
from ase_pso.structure.neighbor_list import lengths, pairs_within, periodic_cell

_CENTRES_AT_ONCE = 1000
_buffers = threading.local()


class Batch:
    """Some structures side by side, with a full neighbour list out to ``radius``.

    Attributes:
        kind_n, frame_n: For each atom, the index of its element in ``species``, and its structure.
        count_fs: The atoms of each element in each structure.
    """

    def __init__(self, structures: Sequence[Atoms], species: Sequence[str], radius: float) -> None:
        numbers = np.concatenate([atoms.numbers for atoms in structures])
        kind_of = np.full(len(chemical_symbols), -1)
        kind_of[[atomic_numbers[symbol] for symbol in species]] = range(len(species))
        self.kind_n, self._elements = kind_of[numbers], len(species)
        for number in numbers[self.kind_n < 0][:1]:
            raise InputError(
                f"the potential is for {', '.join(species)}, and has no {chemical_symbols[number]}"
            )
        self.frame_n = np.repeat(np.arange(len(structures)), list(map(len, structures)))
        self.count_fs = np.zeros((len(structures), len(species)))
        np.add.at(self.count_fs, (self.frame_n, self.kind_n), 1)
        lists, first = [], 0
        for atoms in structures:
            cell = periodic_cell(atoms)
            pairs = pairs_within(atoms.positions, cell, radius)
            lists.append(
                (first + pairs.i_p, first + pairs.j_p, pairs.vectors(atoms.positions, cell))
            )
            first += len(atoms)
        i_p, j_p, vector_p3 = map(np.concatenate, zip(*lists, strict=True))
        i_a, j_a, r_p = np.append(i_p, j_p), np.append(j_p, i_p), lengths(vector_p3)
        vector_a4 = np.tile(np.column_stack([vector_p3 / r_p[:, None], r_p]), (2, 1))
        vector_a4[len(r_p) :, :3] *= -1
        key_a = (i_a * len(species) + self.kind_n[j_a]).astype(np.int32)
        order = np.argsort(key_a, kind="stable")
        self._key_a, self._j_a = key_a[order], j_a[order].astype(np.int32)
        self._vector_a4 = vector_a4.take(order, axis=0)

    def neighbors(self, cutoff: float) -> list[Neighbors]:
        """Return the neighbours within a cutoff, for the atoms of each element."""
        inside, count = np.flatnonzero(self._vector_a4[:, 3] < cutoff), self._elements
        starts = np.searchsorted(self._key_a[inside], np.arange(len(self.kind_n) * count + 1))
        j_a, vector_a4 = self._j_a[inside].astype(np.int64), self._vector_a4.take(inside, axis=0)
        lists = []
        for s in range(count):
            centre_i = np.flatnonzero(self.kind_n == s)
            start_it = starts[centre_i[:, None] * count + np.arange(count + 1)]
            lists.append(Neighbors(centre_i, self.frame_n[centre_i], start_it, j_a, vector_a4))
        return lists

    def shortest(self) -> Floats:
        """Return for each structure the least distance between each two elements, or infinity."""
        count, (i_a, t_a) = self._elements, np.divmod(self._key_a, self._elements)
        least = np.full(len(self.count_fs) * count**2, np.inf)
        np.minimum.at(
            least, (self.frame_n * count + self.kind_n)[i_a] * count + t_a, self._vector_a4[:, 3]
        )
        return least.reshape(-1, count, count)


class Descriptors:
    """The many-body basis, ready to be evaluated on batches of structures.

    The columns of the design matrix are the ZBL core, the number of atoms of each element, and the
    coefficients in their order. On request, the weights of the angular embeddings follow, with the
    derivatives that these would have at an amplitude of 1.

    Attributes:
        first: The column of the first coefficient.
        linear, columns: The number of columns without the weights, and with them.
    """

    def __init__(self, basis: Basis) -> None:
        self.basis, self.first = basis, 1 + len(basis.species)
        self.linear = self.first + basis.size
        self.columns = self.linear + basis.weights.size
        elements = range(len(basis.species))

        def tables(functions: Callable[[int, int, Floats], Floats], end: float) -> Floats:
            rows = [
                [radial_table(partial(functions, s, t), end, INTERVALS) for t in elements]
                for s in elements
            ]
            return padded(np.array(rows))

        self._pair_tables = tables(self._pair_functions, basis.pair_cutoff)
        self._angular_tables = tables(basis.radial_functions, basis.angular_cutoff)
        self._densities = slice(
            basis.pair_size, basis.pair_size + basis.places[0].embedding_qb.size
        )
        self._radial_maps = list(map(self._radial_map, elements))
        self._angular_maps = list(map(self._angular_map, elements))

    def _pair_functions(self, s: int, t: int, r: Floats) -> Floats:
        basis = self.basis
        densities = basis.density_functions(s, t, r).repeat(len(EMBEDDING_BASIS), axis=1)
        return np.column_stack([basis.pair_functions(s, t, r), densities, basis.core(s, t, r)])

    def _radial_map(self, s: int) -> tuple[Ints, Ints]:
        """Return the places of the radial features in the kernels' layout, and their columns."""
        places, width = self.basis.places[s], self._pair_tables.shape[-1]
        column_tw = np.array(
            [[*pair_p, *places.embedding_qb.ravel(), -self.first] for pair_p in places.pair_tp]
        )
        t, w = np.indices(column_tw.shape)
        return (t * width + w).ravel(), self.first + column_tw.ravel()

    def _angular_map(self, s: int) -> tuple[Ints, Ints]:
        column_rn = self.basis.places[s].angular_tnuml.swapaxes(3, 4)
        row, n = np.indices((column_rn.size // self.basis.radial_size, self.basis.radial_size))
        return (row * LANES + n).ravel(), self.first + column_rn.ravel()

    def _radial_features(self, s: int, near: Neighbors) -> tuple[Floats, Floats]:
        """Return the features, and the factors by which their gradients follow from the tables'."""
        tables, densities = self._pair_tables[s], self._densities
        feature_itw = np.empty((len(near.centre_i), len(tables), tables.shape[-1]))
        kernels.radial_sums(near, tables, self.basis.pair_cutoff, feature_itw)
        rho_iq = feature_itw[:, :, densities].sum(axis=1)[:, :: len(EMBEDDING_BASIS)]
        # A complex step gives the slope to rounding.
        at = {"rho": rho_iq + 1e-30j}
        embedded = [Formula(f).interpret(at.get, float, {"sqrt": np.sqrt}) for f in EMBEDDING_BASIS]
        embedded_ib = np.stack(embedded, axis=2).reshape(len(rho_iq), -1)
        factor_iw = np.full(feature_itw[:, 0].shape, 0.5)  # each pair is at both its atoms
        feature_itw *= 0.5
        feature_itw[:, :, densities] = 0.0
        feature_itw[:, 0, densities] = embedded_ib.real
        factor_iw[:, densities] = 1e30 * embedded_ib.imag
        return feature_itw.reshape(len(rho_iq), -1), factor_iw

    def _angular_features(self, s: int, near: Neighbors) -> tuple[Floats, Floats]:
        """Return the moments and the angular features."""
        basis, count, atoms = self.basis, len(self.basis.species), len(near.centre_i)
        scratch = scratch_for(count, basis.degree)
        moments = np.empty((atoms, *scratch.moments.shape))
        features = np.empty((atoms, count, basis.radial_size, count, basis.degree + 1, LANES))
        tables = self._angular_tables[s]
        kernels.angular_features(near, tables, basis.angular_cutoff, scratch, moments, features)
        return moments, features

    def _density_slopes(self, s: int, moments: Floats, features: Floats) -> Floats:
        """Return ∂χ/∂θ for each atom, weight θ and angular embedding."""
        _, w_tnk, g_lk, _ = self.basis.weights_of(s)
        (count, size, embeddings), atoms = w_tnk.shape, len(moments)
        half = w_tnk.reshape(count * size, -1).T @ features.reshape(atoms, count * size, -1)
        half_iktln = half.reshape(atoms, embeddings, count, len(g_lk), LANES)[..., :size]
        by_v = moments[:, :count, 0, :size].reshape(atoms, -1, 1).repeat(embeddings, axis=2)
        by_w = 2 * np.einsum("iktln,lk->itnk", half_iktln, g_lk).reshape(by_v.shape)
        by_g = np.einsum("iktln,tnk->ilk", half_iktln, w_tnk)
        return np.concatenate([by_v, by_w, by_g, np.ones_like(by_g[:, :1])], axis=1)

    def density_slopes(self, batch: Batch) -> Iterator[tuple[int, Floats]]:
        """Yield each element of the batch, with ∂χ/∂θ of its atoms. χ is linear in v, g and b."""
        for s, near in enumerate(batch.neighbors(self.basis.angular_cutoff)):
            if len(near.centre_i):
                yield s, self._density_slopes(s, *self._angular_features(s, near))

    def densities(self, batch: Batch) -> Iterator[tuple[int, Floats]]:
        """Yield each element, with the densities ``rho_iq`` of its atoms."""
        for s, near in enumerate(batch.neighbors(self.basis.pair_cutoff)):
            tables = self._pair_tables[s]
            sum_itw = np.empty((len(near.centre_i), len(tables), tables.shape[-1]))
            kernels.radial_sums(near, tables, self.basis.pair_cutoff, sum_itw)
            yield s, sum_itw[:, :, self._densities].sum(axis=1)[:, :: len(EMBEDDING_BASIS)]

    def site_features(self, batch: Batch) -> Iterator[tuple[int, Ints, Floats]]:
        """Yield an element, some of its atoms, and a row for each: 1, and its linear features."""
        cutoffs = self.basis.pair_cutoff, self.basis.angular_cutoff
        for s, lists in enumerate(zip(*map(batch.neighbors, cutoffs), strict=True)):
            (radial, first), (angular, second) = self._radial_maps[s], self._angular_maps[s]
            radial, first = radial[first > 0], first[first > 0]  # without the core
            used = np.unique(np.concatenate([[0], first, second]))
            for start in range(0, len(lists[0].centre_i), _CENTRES_AT_ONCE):
                chosen = slice(start, start + _CENTRES_AT_ONCE)
                far, near = (Neighbors(*(a[chosen] for a in one[:3]), *one[3:]) for one in lists)
                rows = np.zeros((len(near.centre_i), len(used)))
                rows[:, 0] = 1.0
                features = self._angular_features(s, near)[1].reshape(len(rows), -1)
                kernels.fold(features, angular, np.searchsorted(used, second), rows)
                kernels.fold(
                    self._radial_features(s, far)[0], radial, np.searchsorted(used, first), rows
                )
                yield s, near.centre_i, rows

    def add_rows(
        self, batch: Batch, energy_fc: Floats, gradient_rc: Floats, virial_rc: Floats
    ) -> None:
        """Add the design matrix of a batch: a row for each frame, coordinate and Voigt component.

        The latter two may be empty. The number of columns says whether the weights are wanted.
        """
        basis, out = self.basis, (energy_fc, gradient_rc, virial_rc)
        energy_fc[:, 1 : self.first] += batch.count_fs
        cutoffs = basis.pair_cutoff, basis.angular_cutoff
        for s, (far, near) in enumerate(zip(*map(batch.neighbors, cutoffs), strict=True)):
            if len(near.centre_i):
                features, factor_iw = self._radial_features(s, far)
                arguments = far, self._pair_tables[s], basis.pair_cutoff, factor_iw
                add = partial(kernels.radial_gradients, *arguments)
                _add_rows(batch, near, features, add, *self._radial_maps[s], out)
                self._add_angular_rows(batch, s, near, out)

    def _add_angular_rows(
        self, batch: Batch, s: int, near: Neighbors, out: Sequence[Floats]
    ) -> None:
        basis, atoms, (places, columns) = self.basis, len(near.centre_i), self._angular_maps[s]
        moments, features = self._angular_features(s, near)
        v_tnk, w_tnk, g_lk, bias_k = basis.weights_of(s)
        slope_ik, chain_iqk = np.zeros((atoms, 0)), np.zeros((atoms, 0, 0))
        feature_iw = features.reshape(atoms, -1)
        if basis.embeddings:
            slope_iqk = self._density_slopes(s, moments, features)
            chi_ik = (slope_iqk * linear_weights(basis)[s]).sum(axis=1)
            root_ik, root_k = np.hypot(1, chi_ik), np.hypot(1, bias_k)
            slope_ik, value_iqk = chi_ik / root_ik, (root_ik - root_k)[:, None]
            chain_iqk, more = slope_ik[:, None], self.first + basis.places[s].amplitude_k
            if out[0].shape[1] > self.linear:
                by_weight = slope_ik[:, None] * slope_iqk
                by_weight[:, -1] -= bias_k / root_k
                value_iqk = np.concatenate([by_weight, value_iqk], axis=1)
                chain_iqk = np.concatenate([slope_iqk / root_ik[:, None] ** 3, chain_iqk], axis=1)
                size = basis.weights[s].size
                more = np.append(self.linear + s * size + np.arange(size), more)
            q, k = np.indices(chain_iqk.shape[1:])
            places = np.append(places, feature_iw.shape[1] + q * LANES + k)
            columns = np.append(columns, more)
            feature_iw = np.hstack([feature_iw, padded(value_iqk, LANES).reshape(atoms, -1)])
        arrays = v_tnk, w_tnk, g_lk, slope_ik, chain_iqk
        add = partial(
            kernels.angular_gradients,
            near,
            self._angular_tables[s],
            basis.angular_cutoff,
            basis.radial_size,
            scratch_for(len(basis.species), basis.degree),
            moments,
            kernels.Embeddings(*(padded(array, LANES) for array in arrays)),
            padded(np.zeros((len(basis.species) + 1, basis.degree + 1, 4, LANES))),
        )
        _add_rows(batch, near, feature_iw, add, places, columns, out)


def linear_weights(basis: Basis) -> Floats:
    """Return the weights with zeros for w. Their product with ∂χ/∂θ is χ."""
    weights, channels = basis.weights.copy(), len(basis.species) * basis.radial_size
    weights[:, channels : 2 * channels] = 0.0
    return weights


def _add_rows(
    batch: Batch,
    near: Neighbors,
    feature_iw: Floats,
    add_gradients: partial[None],
    places: Ints,
    columns: Ints,
    out: Sequence[Floats],
) -> None:
    energy_fc, gradient_rc, virial_rc = out
    frames, starts = np.unique(near.frame_i, return_index=True)
    energy_fw = np.zeros((len(energy_fc), width := feature_iw.shape[1]))
    energy_fw[frames] = np.add.reduceat(feature_iw, starts)
    kernels.fold(energy_fw, places, columns, energy_fc)
    if len(gradient_rc) or len(virial_rc):
        # Folding leaves zeros behind, so that each thread can use one buffer again and again.
        size, buffer = 3 * len(batch.kind_n) * width, vars(_buffers).pop("zeros", np.zeros(0))
        buffer = buffer if len(buffer) >= size else aligned_zeros(1, size)[0]
        gradient_rw, virial_rw = buffer[:size].reshape(-1, width), np.zeros((len(virial_rc), width))
        add_gradients(Gradients(gradient_rw.reshape(-1, 3, width), virial_rw.reshape(-1, 6, width)))
        kernels.fold(virial_rw, places, columns, virial_rc)
        if len(gradient_rc):
            kernels.fold(gradient_rw, places, columns, gradient_rc)
            _buffers.zeros = buffer
