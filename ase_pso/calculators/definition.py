"""A slow, short implementation of each sum in NumPy, which the kernels are tested against.

It shares neither a neighbour list nor a line of arithmetic with the compiled code.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement, permutations, product
from typing import Any

import numpy as np
from ase import Atoms
from numpy.polynomial.legendre import legvander

from ase_pso.arrays import Floats
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms import ChargeEquilibration, NonBonded
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.ewald import LatticeSum
from ase_pso.potential.terms.expansion import AngularDensity, Expansion
from ase_pso.potential.terms.function import BONDED, EVERY, Function
from ase_pso.potential.terms.term import Sums
from ase_pso.potential.terms.valence import Valence
from ase_pso.structure.topology import Topology
from ase_pso.units import COULOMB


class Definition(Sums):
    """The energy of a structure in plain NumPy, without a fit's offsets."""

    purpose = "the NumPy definition"

    def __init__(self, terms: Terms, values: Mapping[str, float], atoms: Atoms) -> None:
        terms = (terms.periodic if atoms.pbc.any() else terms).at(values)
        self._values, self._symbol_n = values, np.array(atoms.symbols)
        self._has_valence = terms.has_valence
        self._topology = topology = Topology.of(terms, atoms)
        # A virtual site has the index of its centre, and a position of its own.
        self._x = {label: topology.positions.copy() for label in (*terms.types, *terms.hosts)}
        for site, host in terms.hosts.items():
            for centre, *ligands in topology.virtual_sites[site]:
                axis = topology.positions[ligands].mean(axis=0) - topology.positions[centre]
                self._x[site][centre] += (
                    Formula(host.sites[site])(values) * axis / np.linalg.norm(axis)
                )
        self._x[EVERY] = topology.positions
        per_length = np.linalg.norm(np.linalg.pinv(topology.cell), axis=0)
        reach = max(terms.reach.values()) if atoms.pbc.any() else 0.0
        reach += 2 * np.ptp(topology.positions) * terms.has_valence  # molecules may stick far out
        far = (np.ceil(reach * per_length + 1).astype(int)) * atoms.pbc
        self._shift_s3 = np.array(list(product(*(range(-n, n + 1) for n in far))))
        self.energy = 0.0
        self.add(terms)

    def _value(self, function: Function, **variables: Any) -> Any:
        formula, constants = function.with_end()
        known = {"table": function.table, **self._values, **constants, **variables}
        return formula(known) + 0 * sum(variables.values())

    @cached_property
    def _bonds_apart_nn(self) -> Floats:
        """The fewest bonds from each atom to each other."""
        from scipy.sparse.csgraph import shortest_path

        bonded_nn = np.zeros((len(self._symbol_n),) * 2)
        bonded_nn[tuple(self._topology.bonds.T)] = 1
        return np.asarray(shortest_path(bonded_nn, directed=False))

    def _is_excluded(self, i: int, j_n: Any) -> Any:
        if self._has_valence:
            return self._bonds_apart_nn[i, j_n] <= 3
        return self._topology.owners[j_n] == self._topology.owners[i]

    def _around(self, i: int, centre: str, label: str, reach: float) -> tuple[Any, Floats]:
        """Return the neighbours of atom i that have this label, and the vectors to them."""
        topology, bare = self._topology, label.lstrip(BONDED)
        j_n = np.flatnonzero(topology.has(bare))
        vector_sn3 = (
            self._x[bare][j_n] - self._x[centre][i] + (self._shift_s3 @ topology.cell)[:, None]
        )
        is_home_s1 = (self._shift_s3 == 0).all(axis=1, keepdims=True)
        if label.startswith(BONDED):
            bonded = topology.bonds[(topology.bonds == i).any(axis=1)]
            counts_sn = is_home_s1 & np.isin(j_n, bonded) & (j_n != i)
        else:
            counts_sn = ~(is_home_s1 & self._is_excluded(i, j_n))
        counts_sn &= np.linalg.norm(vector_sn3, axis=2) < reach
        return np.broadcast_to(j_n, counts_sn.shape)[counts_sn], vector_sn3[counts_sn]

    def _vectors(self, function: Function, i: int, which: int = 1) -> Floats:
        reach = function.cutoff.reach if function.cutoff else np.inf
        return self._around(i, function.labels[0], function.labels[which], reach)[1]

    def _centres(self, function: Function) -> Iterator[int]:
        return iter(np.flatnonzero(self._topology.has(function.labels[0])).tolist())

    def _radial(self, function: Function, i: int) -> float:
        return self._value(function, r=np.linalg.norm(self._vectors(function, i), axis=1)).sum()

    def _angular(self, function: Function, i: int) -> Floats:
        """Return the function for each neighbour j (rows) and each other one k (columns)."""
        u, v = self._vectors(function, i, 1), self._vectors(function, i, 2)
        r1, r2 = np.linalg.norm(u, axis=1)[:, None], np.linalg.norm(v, axis=1)
        values = self._value(function, r1=r1, r2=r2, cos_theta=u @ v.T / (r1 * r2))
        return np.where((u[:, None] == v).all(axis=2), 0.0, values)

    def atoms(self, energy: Function) -> None:
        self.energy += self._value(energy) * np.sum(self._symbol_n == energy.labels[0])

    def pairs(self, energy: Function) -> None:
        twice = energy.labels[0] == energy.labels[1].lstrip(BONDED)
        self.energy += sum(self._radial(energy, i) for i in self._centres(energy)) / (1 + twice)

    def embedding(self, energy: Function, densities: Sequence[Function]) -> None:
        for i in self._centres(energy):
            self.energy += self._value(energy, rho=sum(self._radial(psi, i) for psi in densities))

    def triplets(self, energy: Function, factors: Callable[[], list[Function] | None]) -> None:
        twice = energy.labels[1] == energy.labels[2]
        for i in self._centres(energy):
            self.energy += self._angular(energy, i).sum() / (1 + twice)

    def bond_order(self, energy: Function, zetas: Sequence[Function]) -> None:
        for i in self._centres(energy):
            r = np.linalg.norm(self._vectors(energy, i), axis=1)
            zeta = sum(self._angular(z, i).sum(axis=1) for z in zetas)
            self.energy += self._value(energy, r=r, zeta=zeta).sum()

    def angular_densities(self, density: AngularDensity) -> Floats:
        """Return ρ of each atom that an angular embedding acts on."""
        rho = []
        for i in self._centres(density.energy):
            total = sum(self._radial(psi, i) for psi in density.densities.values())
            for ends, g in density.angles.items():
                u, v = (self._vectors(density.radial[end], i) for end in ends)
                r1, r2 = np.linalg.norm(u, axis=1)[:, None], np.linalg.norm(v, axis=1)
                product = self._value(g, cos_theta=u @ v.T / (r1 * r2))
                for end, r in zip(ends, (r1, r2), strict=True):
                    product = product * self._value(density.radial[end], r=r)
                total += product[(u[:, None] != v).any(axis=2)].sum() / (1 + (ends[0] == ends[1]))
            rho.append(total)
        return np.array(rho, dtype=float)

    def angular_embedding(self, density: AngularDensity) -> None:
        embedded = self._value(density.energy, rho=self.angular_densities(density))
        self.energy += (embedded - self._value(density.energy, rho=0.0)).sum()

    def multipole(self, degree: int, weights: Sequence[Function]) -> None:
        for i in self._centres(weights[0]):
            dipole, quadrupole = np.zeros(3), np.zeros((3, 3))
            for weight in weights:
                vector_a3 = self._vectors(weight, i)
                weight_a = self._value(weight, r=np.linalg.norm(vector_a3, axis=1))
                dipole += weight_a @ vector_a3
                quadrupole += (weight_a * vector_a3.T) @ vector_a3
            traceless = np.sum(quadrupole**2) - np.trace(quadrupole) ** 2 / 3
            self.energy += float(dipole @ dipole if degree == 1 else traceless) / 2

    def expansion(self, expansion: Expansion) -> None:
        centre, elements = expansion.centre, range(len(expansion.elements))
        for i in np.flatnonzero(self._topology.has(centre)).tolist():
            vectors = [self._around(i, centre, s, expansion.cutoff)[1] for s in expansion.elements]
            t_a = np.repeat(elements, list(map(len, vectors)))
            r_a = np.linalg.norm(vector_a3 := np.concatenate(vectors), axis=1)
            radial_an = np.concatenate([expansion.radial(t, r_a[t_a == t]) for t in elements])
            j, k = np.triu_indices(len(r_a), 1)
            cos = np.sum(vector_a3[j] * vector_a3[k], axis=1) / (r_a[j] * r_a[k])
            legendre_pl = legvander(cos, expansion.degree)
            coefficient_pnml = expansion.coefficient_tnuml[t_a[j], :, t_a[k]]
            factors = coefficient_pnml, radial_an[j], radial_an[k], legendre_pl
            self.energy += np.einsum("pnml,pn,pm,pl->", *factors)
            psi_ak = np.einsum("an,ank->ak", radial_an, expansion.v_tnk[t_a])
            f_ak = np.einsum("an,ank->ak", radial_an, expansion.w_tnk[t_a])
            triplet_pk = f_ak[j] * f_ak[k] * (legendre_pl @ expansion.g_lk)
            chi_k = expansion.bias_k + psi_ak.sum(axis=0) + triplet_pk.sum(axis=0)
            rise_k = np.hypot(1, chi_k) - np.hypot(1, expansion.bias_k)
            self.energy += expansion.amplitude_k @ rise_k

    def lattice_sum(self, term: LatticeSum) -> None:
        """Ewald's sum with a uniform background, for a cell that is periodic along all axes."""
        from scipy.special import erf, erfc

        topology, alpha, cell = self._topology, term.alpha, self._topology.cell
        if not cell.any(axis=1).all():
            self.refuse()
        far = np.ceil(alpha * (term.decay + 1) * np.linalg.norm(cell, axis=1) / np.pi).astype(int)
        m_k3 = np.array([m for m in product(*(range(-n, n + 1) for n in far)) if any(m)])
        k_k3, volume = 2 * np.pi * m_k3 @ np.linalg.inv(cell).T, abs(np.linalg.det(cell))
        square_k = (k_k3**2).sum(axis=1)
        green_k = 4 * np.pi / volume * np.exp(-square_k / (4 * alpha**2)) / square_k
        for (a, b), factor in term.factors.items():
            i_n, j_n = (np.flatnonzero(topology.has(label)) for label in (a, b))
            x_n3, y_n3 = self._x[a][i_n], self._x[b][j_n]
            first_k, second_k = (np.exp(1j * x @ k_k3.T).sum(axis=0) for x in (x_n3, y_n3))
            total = green_k @ (first_k * second_k.conj()).real
            total -= np.pi / (volume * alpha**2) * len(i_n) * len(j_n)
            for i, x in zip(i_n.tolist(), x_n3, strict=True):
                r = np.linalg.norm(self._around(i, a, b, term.cutoff)[1], axis=1)
                own = y_n3[self._is_excluded(i, j_n)]  # with the charge itself
                inside = np.linalg.norm(own - x, axis=1) + 1e-12
                total += (erfc(alpha * r) / r).sum() - (erf(alpha * inside) / inside).sum()
            self.energy += factor(self._values) * total / (1 + (a == b))

    def charges(self, term: ChargeEquilibration) -> None:
        """Minimise χ·q + ½ q·J·q, with one Lagrange multiplier for each neutral molecule."""
        if term.lattice is not None:
            self.refuse()
        owner_n, x_n3, symbol_n = self._topology.owners, self._topology.positions, self._symbol_n
        charged = np.flatnonzero(np.isin(symbol_n, list(term.exponents)))
        J = np.zeros((len(x_n3), len(x_n3)))
        for i, symbol in product(charged.tolist(), term.exponents):
            pair = symbol_n[i], symbol
            j_p, vector_p3 = self._around(i, *pair, term.taper or np.inf)
            inside = np.flatnonzero((owner_n == owner_n[i]) & (symbol_n == symbol))
            for j, vectors, within in (
                (j_p, vector_p3, False),
                (inside, x_n3[inside] - x_n3[i], True),
            ):
                integral, constants = term.coupling(pair, self._values, within)
                r = np.linalg.norm(vectors, axis=1)
                np.add.at(J[i], j, self._value(integral._replace(constants=constants), r=r))
        J = J[np.ix_(charged, charged)]
        chi = [Formula(term.electronegativities[s])(self._values) for s in symbol_n[charged]]
        member = 1.0 * (np.unique(owner_n[charged])[:, None] == owner_n[charged])
        matrix = np.block([[J, member.T], [member, np.zeros((len(member), len(member)))]])
        q = np.linalg.solve(matrix, np.append(np.negative(chi), np.zeros(len(member))))[: len(chi)]
        self.energy += q @ chi + q @ J @ q / 2

    def valence(self, valence: Valence) -> None:
        """Walk every path along the bonds, and measure it with ASE's own functions."""
        (kind, labels, function), topology = valence, self._topology
        if kind == "molecule":
            self.energy += self._value(function) * len(topology.connectivity.members[labels[0]])
            return
        atoms, is_bond_nn = Atoms(topology.numbers, topology.positions), self._bonds_apart_nn == 1
        names_n = list(zip(topology.types, self._symbol_n, strict=True))
        paths: list[tuple[int, ...]] = [(n,) for n, own in enumerate(names_n) if labels[0] in own]
        for label in labels[1:]:
            paths = [
                (*path, n)
                for path in paths
                for n in np.flatnonzero(is_bond_nn[path[0 if kind == "improper" else -1]]).tolist()
                if label in names_n[n] and n not in path
            ]
        if kind == "improper":
            for centre, *ends in {path[0]: path for path in paths}.values():
                for a, b, c in permutations(ends) if is_bond_nn[centre].sum() == 3 else ():
                    phi = np.radians(atoms.get_dihedral(a, centre, b, c))
                    self.energy += (
                        self._value(function, phi=(phi + np.pi) % (2 * np.pi) - np.pi) / 2
                    )
            return
        for path in {min(path, path[::-1]): path for path in paths[::-1]}.values():
            r = [atoms.get_distance(*path[k : k + 2]) for k in range(len(path) - 1)]
            theta = [np.radians(atoms.get_angle(*path[k : k + 3])) for k in range(len(path) - 2)]
            coordinates = [*r, *np.cos(theta)]
            if kind == "torsion":
                phi = (np.radians(atoms.get_dihedral(*path)) + np.pi) % (2 * np.pi) - np.pi
                coordinates = [phi, *r, *theta]
            named = dict(zip(function.variables, coordinates, strict=False))
            self.energy += self._value(function, **named)

    def non_bonded(self, term: NonBonded) -> None:
        table = dict(zip(term.types, term.table(self._values), strict=True))
        q_n, sigma_n, epsilon_n = np.transpose([table[name] for name in self._topology.types])
        x_n3, cutoff = self._topology.positions, term.cutoff if term.lattice else np.inf

        def of_pairs(i: int, j_p: Any, r_p: Floats) -> tuple[float, float]:
            ratio = (sigma_n[i] + sigma_n[j_p]) / (2 * r_p)
            t = np.clip(r_p - cutoff + 1, 0, 1)
            depth = (
                4 * np.sqrt(epsilon_n[i] * epsilon_n[j_p]) * (1 - t**3 * (10 - 15 * t + 6 * t**2))
            )
            return COULOMB * q_n[i] * np.sum(q_n[j_p] / r_p), depth @ (ratio**12 - ratio**6)

        for i in range(len(q_n)):
            j_p, vector_p3 = self._around(i, EVERY, EVERY, cutoff)
            coulomb, lennard_jones = of_pairs(i, j_p, np.linalg.norm(vector_p3, axis=1))
            self.energy += (lennard_jones + (0.0 if term.lattice else coulomb)) / 2
            j_p = np.flatnonzero(self._bonds_apart_nn[i] == 3)
            energies = of_pairs(i, j_p, np.linalg.norm(x_n3[j_p] - x_n3[i], axis=1))
            self.energy += np.dot(term.scale_14, energies) / 2
        if term.lattice is not None:
            pairs = combinations_with_replacement(table, 2)
            factors = {
                (a, b): Formula(float(COULOMB * table[a][0] * table[b][0])) for a, b in pairs
            }
            self.lattice_sum(replace(term.lattice, factors=factors))  # type: ignore[arg-type]
