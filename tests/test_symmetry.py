import numpy as np
import pymsym
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.cluster import Decahedron, Icosahedron, Octahedron
from ase.collections import g2
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ase_pso import InputError, point_group

MIRROR_Z, MIRROR_X, FLIP = np.diag([1.0, 1, -1]), np.diag([-1.0, 1, 1]), np.diag([1.0, -1, -1])


def turn(n):
    return Rotation.from_euler("z", 2 * np.pi / n).as_matrix()


def generators():
    """Each group from its textbook generators, with its order."""
    table = {"C1": ([], 1), "Cs": ([MIRROR_Z], 2), "Ci": ([-np.eye(3)], 2)}
    for n in (2, 3, 4, 5, 6, 7):
        table |= {
            f"C{n}": ([turn(n)], n),
            f"C{n}v": ([turn(n), MIRROR_X], 2 * n),
            f"C{n}h": ([turn(n), MIRROR_Z], 2 * n),
            f"S{2 * n}": ([turn(2 * n) @ MIRROR_Z], 2 * n),
            f"D{n}": ([turn(n), FLIP], 2 * n),
            f"D{n}h": ([turn(n), FLIP, MIRROR_Z], 4 * n),
            f"D{n}d": ([turn(2 * n) @ MIRROR_Z, FLIP], 4 * n),
        }
    for name, order in (("T", 12), ("O", 24), ("I", 60)):
        proper = list(Rotation.create_group(name).as_matrix())
        table |= {name: (proper, order), f"{name}h": ([*proper, -np.eye(3)], 2 * order)}
    table["Td"] = ([*table["T"][0], turn(4) @ MIRROR_Z], 24)
    return table


GROUPS = generators()


def built(name):
    """The orbits of three general points, each of its own element."""
    atoms = Atoms()
    for symbol, point in {"C": (3, 1.1, 0.5), "N": (-1, 4, 2.2), "O": (2, -2.7, 4.6)}.items():
        orbit = [2.0 * np.array(point)]
        for x in orbit:
            for image in (matrix @ x for matrix in GROUPS[name][0]):
                if np.linalg.norm(orbit - image, axis=1).min() > 1e-6:
                    orbit.append(image)
        atoms += Atoms([symbol] * len(orbit), orbit)
    return atoms + Atoms("He", [(0.3, -2, -1)]) if name == "C1" else atoms


def disguised(atoms, seed, noise):
    rng = np.random.default_rng(seed)
    atoms = atoms[rng.permutation(len(atoms))]
    atoms.positions = Rotation.random(random_state=rng).apply(atoms.positions) + rng.normal(0, 9, 3)
    atoms.positions += rng.uniform(-noise, noise, (len(atoms), 3))
    return atoms


def assert_is_a_group(group, atoms, tolerance):
    operations = group.operations
    assert operations[0] == pytest.approx(np.eye(3), abs=1e-8)
    products = (operations[:, None] @ operations).reshape(-1, 9)
    assert (products @ operations.reshape(-1, 9).T).max(axis=1) == pytest.approx(3, abs=1e-8)
    x = atoms.positions - group.centre
    for matrix, lands_on in zip(operations, group.permutations, strict=True):
        assert (atoms.numbers[lands_on] == atoms.numbers).all()
        assert np.linalg.norm(x @ matrix.T - x[lands_on], axis=1).max() < 2 * tolerance


@pytest.mark.parametrize("name", GROUPS)
def test_a_cluster_built_to_have_a_group(name):
    for seed, noise in enumerate((0, 0.001, 0.005)):
        atoms = disguised(built(name), seed, noise)
        group = point_group(atoms)
        assert (group.symbol, group.order) == (name, GROUPS[name][1])
        assert_is_a_group(group, atoms, 0.03)


def test_the_g2_molecules_against_libmsym():
    ours = {name: point_group(g2[name], 0.003).symbol for name in g2.names if len(g2[name]) > 1}
    theirs = {
        name: pymsym.get_point_group(g2[name].numbers.tolist(), g2[name].positions.tolist())
        for name in ours
    }
    assert ours == theirs


@pytest.mark.parametrize(
    ("atoms", "symbol", "order", "symmetry_number"),
    [
        (Atoms("Ar"), "Kh", 2, 1),
        (molecule("HCN"), "Cinfv", 2, 1),
        (molecule("CO"), "Cinfv", 2, 1),
        (molecule("N2"), "Dinfh", 4, 2),
        (molecule("C2H2"), "Dinfh", 4, 2),
        (molecule("CH4"), "Td", 24, 12),
        (molecule("C6H6"), "D6h", 24, 12),
        (molecule("C60"), "Ih", 120, 60),
        (Icosahedron("Cu", 6), "Ih", 120, 60),
        (Octahedron("Cu", 4, 1), "Oh", 48, 24),
        (Decahedron("Cu", 2, 2, 1), "D5h", 20, 10),
    ],
)
def test_textbook_structures(atoms, symbol, order, symmetry_number):
    group = point_group(disguised(atoms, 0, 0.001), 0.05)
    assert (group.symbol, group.order, group.symmetry_number) == (symbol, order, symmetry_number)


def test_elements_and_isotopes_count():
    methane = molecule("CH4")
    methane.set_masses([12, 2.014, 1.008, 1.008, 1.008])
    assert point_group(methane).symbol == "C3v"
    methane.symbols[2] = "F"
    assert point_group(methane).symbol == "Cs"


@pytest.mark.slow
@given(
    st.sampled_from(["Ih", "Oh", "Td", "D6h", "D5d", "S8"]), st.integers(0, 99), st.floats(0, 0.04)
)
def test_noise_at_the_tolerance_still_gives_a_subgroup(name, seed, noise):
    atoms = disguised(built(name), seed, noise)
    group = point_group(atoms)
    assert GROUPS[name][1] % group.order == 0
    assert_is_a_group(group, atoms, 0.03)


@pytest.mark.parametrize("atoms", [Atoms(), bulk("Cu"), Atoms("H", [[np.nan, 0, 0]])])
def test_refusals(atoms):
    with pytest.raises(InputError):
        point_group(atoms)
