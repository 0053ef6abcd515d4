"""Point groups of molecules and clusters."""

from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError, positive
from ase_pso.kernels.shapes import isometries
from ase_pso.structure.neighbor_list import lengths, periodic_cell

# An orientation that two noisy atoms fix misplaces the others by up to this many tolerances.
_LEVER = 5.0


@dataclass(frozen=True, eq=False)
class PointGroup:
    """The point group of a molecule or cluster, as ``point_group`` returns it.

    A linear molecule ("Cinfv", "Dinfh") or an atom ("Kh") has infinitely many operations. Those
    that act alike on the atoms and have the same determinant count as one here. So the order is 2,
    4 and 2, and 2/order is the right statistical weight for every structure.

    Attributes:
        symbol: In Schoenflies's notation, such as "C2v" or "Ih".
        operations: Matrices that act on positions relative to ``centre``; the identity is first.
        permutations: For each operation, the atom that each atom lands on.

    Example:
        >>> from ase.build import molecule
        >>> from ase_pso import point_group
        >>> group = point_group(molecule("CH4"))
        >>> group.symbol, group.order, group.symmetry_number
        ('Td', 24, 12)
    """

    symbol: str
    operations: Floats = field(repr=False)
    permutations: Ints = field(repr=False)
    centre: Floats = field(repr=False)

    @property
    def order(self) -> int:
        """The number of operations, improper ones included."""
        return len(self.operations)

    @property
    def symmetry_number(self) -> int:
        """The number of proper rotations, as ASE's ``IdealGasThermo`` wants it."""
        return int((np.linalg.det(self.operations) > 0).sum())

    def __str__(self) -> str:
        return self.symbol


def point_group(atoms: Atoms, tolerance: float = 0.03) -> PointGroup:
    """Return the point group. Atoms are alike if they have the same element and mass.

    An operation counts if it brings every atom within ``tolerance`` (Å) of one like it. Where that
    alone gives no group, the operations that fit worst are dropped until it does.
    """
    if not len(atoms) or atoms.pbc.any():
        raise InputError("a point group needs at least one atom, and no periodic direction")
    periodic_cell(atoms)  # refuses positions that are not finite
    return find_group(atoms.positions, kinds(atoms), positive(tolerance, "the tolerance"))


def kinds(atoms: Atoms) -> Ints:
    """Return an integer label for each atom, which is equal for the same element and mass."""
    table = np.column_stack([atoms.numbers, atoms.get_masses().round(4)])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel().astype(np.int64)


def rotations_about(axis: Floats, angles: Floats) -> Floats:
    """Return the matrices that turn rows of positions about a unit vector, by each angle."""
    x, y, z = axis
    k, angles = np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]]), angles[:, None, None]
    return np.asarray(np.eye(3) + np.sin(angles) * k + (1 - np.cos(angles)) * (k @ k))


def centred(x_n3: Floats) -> Floats:
    return np.asarray(x_n3 - x_n3.sum(axis=0) / len(x_n3))


def congruent(a_n3: Floats, b_n3: Floats, kind_n: Ints, tolerance: float) -> bool:
    """Tell whether two centred clusters are equal up to rotation, reflection and permutation."""
    permutations = np.empty((1, len(a_n3)), dtype=np.int64)
    return bool(isometries(a_n3, b_n3, kind_n, _LEVER * tolerance, permutations, np.empty(1)))


def best_rotations(a_n3: Floats, b_kn3: Floats, sign_k: Floats) -> Floats:
    """Return the orthogonal matrices that best superimpose a on each b (Kabsch's method).

    ``sign_k`` gives the determinant of each matrix.
    """
    u, _, vt = np.linalg.svd(np.swapaxes(b_kn3, 1, 2) @ a_n3)
    u[:, :, 2] *= (sign_k * np.sign(np.linalg.det(u @ vt)))[:, None]
    return np.asarray(u @ vt)


def symmetrised(x_n3: Floats, permutations: Ints, sign_k: Floats) -> tuple[Floats, Floats]:
    """Return the nearby centred structure with exactly this symmetry, and the group's matrices."""
    for _ in range(8):
        images = x_n3[permutations]
        operations = best_rotations(x_n3, images, sign_k)
        before, x_n3 = x_n3, (images @ operations).mean(axis=0)
        if abs(x_n3 - before).max() < 1e-13:
            break
    return x_n3, operations


def find_group(positions: Floats, kind_n: Ints, tolerance: float) -> PointGroup:
    centre = positions.sum(axis=0) / len(positions)
    x_n3, size = positions - centre, len(positions)
    if size <= 2:
        return _linear_group(x_n3, kind_n, tolerance, centre)
    capacity = 4 * size + 120  # the orders of Dnh and of Ih
    while True:
        permutations, signs = np.empty((capacity, size), dtype=np.int64), np.empty(capacity)
        count = isometries(x_n3, x_n3, kind_n, _LEVER * tolerance, permutations, signs)
        if count < capacity:
            break
        capacity *= 8  # a wide tolerance finds one operation several times
    if count == 1:  # the common case in a search; a linear cluster has mirrors too
        return PointGroup("C1", np.eye(3)[None], np.arange(size)[None], centre)
    axes = np.linalg.eigh(x_n3.T @ x_n3)[1]
    if lengths(x_n3 @ axes[:, :2]).max() <= tolerance / 2:
        return _linear_group(x_n3, kind_n, tolerance, centre)

    # Each row is a permutation, then 1 for an improper operation.
    rows = np.column_stack([permutations[:count], signs[:count] < 0])
    rows = rows[(np.sort(rows[:, :-1], axis=1) == np.arange(size)).all(axis=1)]
    images = x_n3[rows[:, :-1]]
    operations = best_rotations(x_n3, images, 1.0 - 2 * rows[:, -1])
    misfit = np.linalg.norm(images @ operations - x_n3, axis=2).max(axis=1)
    rows = _largest_group(rows[np.argsort(misfit, kind="stable")[: np.sum(misfit <= tolerance)]])
    _, operations = symmetrised(x_n3, rows[:, :-1], np.where(rows[:, -1], -1.0, 1.0))
    return PointGroup(_symbol(operations, rows[:, -1] == 0), operations, rows[:, :-1], centre)


def _largest_group(candidates: Ints) -> Ints:
    """Return a group built from the candidate operations.

    They are added in turn, each only if all the operations that it then generates are candidates
    too.
    """
    allowed = {row.tobytes() for row in candidates}
    identity = np.append(np.arange(candidates.shape[1] - 1), 0)
    group = {identity.tobytes(): identity}
    generators: list[Ints] = []
    for candidate in candidates:
        if candidate.tobytes() in group:
            continue
        larger, todo = dict(group), list(group.values())
        while todo and len(larger) <= len(allowed):
            element = todo.pop()
            for generator in (*generators, candidate):
                product = element.copy()
                product[:-1], product[-1] = generator[element[:-1]], element[-1] ^ generator[-1]
                if larger.setdefault(product.tobytes(), product) is product:
                    todo.append(product)
        if larger.keys() <= allowed:
            group = larger
            generators.append(candidate)
    return np.array(list(group.values()))


def _symbol(operations: Floats, proper: np.ndarray) -> str:
    traces = np.trace(operations, axis1=1, axis2=2)
    angles = np.arccos(np.clip((traces[proper][1:] - 1) / 2, -1, 1))
    rotations, n = int(proper.sum()), round(2 * np.pi / angles.min(initial=2 * np.pi))
    chiral = proper.all()
    mirrors = np.sum(abs(traces[~proper] - 1) < 1e-6)
    if rotations == n == 1:
        return "C1" if chiral else "Cs" if mirrors else "Ci"
    if rotations == n:
        return f"C{n}" if chiral else {0: f"S{2 * n}", 1: f"C{n}h", n: f"C{n}v"}[int(mirrors)]
    if rotations == 2 * n:
        return f"D{n}" + ("" if chiral else "d" if mirrors == n else "h")
    return {12: "T", 24: "O", 60: "I"}[rotations] + ("" if chiral else "d" if mirrors == 6 else "h")


def _linear_group(x_n3: Floats, kind_n: Ints, tolerance: float, centre: Floats) -> PointGroup:
    same = np.arange(len(x_n3))
    if len(x_n3) == 1:
        return PointGroup("Kh", np.array([np.eye(3), -np.eye(3)]), np.array([same, same]), centre)
    normal, _, axis = np.linalg.eigh(x_n3.T @ x_n3)[1].T
    operations = np.array([np.eye(3), np.eye(3) - 2 * np.outer(normal, normal)])
    along = x_n3 @ axis
    order = np.argsort(along)
    flipped = order[::-1][np.argsort(order)]
    if (kind_n[flipped] != kind_n).any() or abs(along[flipped] + along).max() > tolerance:
        return PointGroup("Cinfv", operations, np.array([same, same]), centre)
    both = np.concatenate([operations, -operations])
    return PointGroup("Dinfh", both, np.array([same, same, flipped, flipped]), centre)
