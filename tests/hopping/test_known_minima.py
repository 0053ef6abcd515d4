"""Searches against published minima.

The Lennard-Jones energies are those of Wales and Doye, J. Phys. Chem. A 101, 5111 (1997). Their
Σ ln λ and the crossings were computed apart from this package, with ε = σ = m = 1.
"""

import numpy as np
import pytest
from ase import units
from systems import reduced_lj, searched

from ase_pso import Cutoff, FreeEnergyBasinHopping, Thermodynamics, models, random_cluster


def described(minimum):
    return (
        minimum.energy,
        minimum.point_group,
        minimum.point_group_order,
        minimum.log_eigenvalue_sum,
    )


def crossings(minima, **options):
    found = Thermodynamics(minima, **options).transitions(1 / units.kB)
    return [(units.kB * at, below.point_group, above.point_group) for at, below, above in found]


def close(*rows):
    return [pytest.approx(row, abs=2e-5) for row in rows]


def reaches(atoms, energy, steps, seed, within=1e-6):
    search = FreeEnergyBasinHopping(atoms, 0, rng=seed, logfile=None)
    return any(abs(search.best.energy - energy) < within for _ in search.irun(steps))


def test_the_four_minima_of_lj7():
    minima = searched(reduced_lj(7), 0, 300).minima
    assert list(map(described, minima)) == close(
        (-16.50538417, "D5h", 20, 69.947643),
        (-15.93504306, "C3v", 6, 69.226809),
        (-15.59321094, "C3v", 6, 67.520271),
        (-15.53306005, "C2", 2, 67.481655),
    )
    assert crossings(minima) == [pytest.approx((0.275011, "D5h", "C2"), abs=1e-6)]
    assert crossings(minima, rigid_rotor=True) == [pytest.approx((0.266508, "D5h", "C2"), abs=1e-6)]


@pytest.mark.parametrize(("kT", "group"), [(0.27, "D5h"), (0.28, "C2")])
def test_the_walker_follows_the_free_energy(kT, group):
    """With a cold Metropolis test it can only go down, and so ends in the lowest F."""
    search = searched(reduced_lj(7), kT / units.kB, 300, metropolis_temperature_K=0, patience=999)
    assert search.current.point_group == search.minima[0].point_group == group


def test_lj13():
    best = searched(reduced_lj(13), 0, 100).best
    assert [described(best)] == close((-44.32680142, "Ih", 120, 158.246449))


@pytest.mark.slow
def test_the_two_funnels_of_lj38():
    minima = searched(reduced_lj(38), 0, 1000).minima[:2]
    assert list(map(described, minima)) == close(
        (-173.92842659, "Oh", 48, 538.668903), (-173.25237842, "C5v", 10, 534.391889)
    )
    assert crossings(minima) == [pytest.approx((0.182365, "Oh", "C5v"), abs=1e-6)]
    assert crossings(minima, rigid_rotor=True) == [pytest.approx((0.179652, "Oh", "C5v"), abs=1e-6)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "energy", "calls", "seeds"),
    [(38, -173.928427, 4369, 10), (75, -397.492331, 50_229, 4), (98, -543.665361, 109_753, 2)],
)
def test_fewer_calls_than_gmin(size, energy, calls, seeds):
    """The mean calls of Oakley, Johnston and Wales, Phys. Chem. Chem. Phys. 15, 3965 (2013)."""
    searches = [searched(reduced_lj(size, seed), 0, 1, rng=seed) for seed in range(seeds)]
    for search in searches:
        assert any(search.best.energy < energy + 1e-5 for _ in search.irun(8000))
    assert np.mean([search.counts["gradients"] for search in searches]) < calls


def test_an_alloy_is_ordered():
    """Darby et al., J. Chem. Phys. 116, 1536 (2002), for the potential and the lowest energy."""
    rows = {
        "Cu_Cu": (0.0855, 10.960, 2.278, 1.224, 2.556),
        "Au_Au": (0.2061, 10.229, 4.036, 1.790, 2.884),
        "Au_Cu": (0.1539, 11.05, 3.0475, 1.5605, 2.556),
    }
    names = "A", "p", "q", "xi", "r0"
    values = {f"{n}_{pair}": v for pair in rows for n, v in zip(names, rows[pair], strict=True)}
    calculator = models.gupta(["Au", "Cu"], cutoff=None, **values).calculator()
    assert reaches(random_cluster("Cu19Au19", calculator, 0), -122.991484, 3000, 0, within=1e-4)


@pytest.mark.parametrize(("epsilon", "sigma"), [(0.00088, 2.56), (0.0103, 3.41), (40.0, 0.7)])
def test_the_defaults_suit_any_scale(epsilon, sigma):
    calculator = models.lennard_jones("Kr", epsilon=epsilon, sigma=sigma).calculator()
    atoms = random_cluster("Kr26", calculator, 0)
    assert reaches(atoms, -108.315616 * epsilon, 2000, 0, within=1e-4 * epsilon)


@pytest.mark.parametrize(("size", "energy"), [(2, -26.08757), (4, -116.59042), (8, -305.51832)])
def test_tip4p(size, energy):
    """Wales and Hodges, Chem. Phys. Lett. 286, 65 (1998), in kJ/mol."""
    atoms, unit = (
        random_cluster(f"(H2O){size}", models.tip4p().calculator(), 0),
        units.kJ / units.mol,
    )
    assert reaches(atoms, energy * unit, 3000, 0, within=-1e-4 * energy * unit)


@pytest.mark.parametrize(
    ("size", "energy", "group", "modes"), [(1, 0, "Kh", 0), (2, -1, "Dinfh", 1), (3, -3, "D3h", 3)]
)
def test_the_smallest_clusters(size, energy, group, modes):
    (minimum,) = searched(reduced_lj(size), 100, 40).minima
    assert (minimum.energy, minimum.point_group, minimum.modes) == (
        pytest.approx(energy),
        group,
        modes,
    )
    assert np.isfinite(minimum.free_energy)


def test_equal_energies_stay_distinct_and_mirror_images_do_not():
    """With sticky spheres, two packings of 6 have 12 contacts and five of 7 have 15, one chiral.

    Arkus, Manoharan and Brenner, Phys. Rev. Lett. 103, 118303 (2009).
    """
    sticky = models.morse(
        "Ar", D=1.0, alpha=30.0, re=1.0, cutoff=Cutoff(1.3, width=0.1)
    ).calculator()
    six = searched(random_cluster("Ar6", sticky, 0), 0, 500).minima
    assert sorted(m.point_group for m in six if abs(m.energy + 12) < 1e-9) == ["C2v", "Oh"]
    seven = searched(random_cluster("Ar7", sticky, 0), 0, 500).minima
    assert sorted(m.point_group for m in seven if abs(m.energy + 15) < 1e-9) == ["C2", "C3v", "C3v"]


@pytest.mark.slow
def test_500_atoms():
    search = searched(reduced_lj(500), 0.1 / units.kB, 8)
    atoms = search.atoms
    assert search.best.modes == 1494 and search.best.energy == pytest.approx(
        atoms.get_potential_energy()
    )
    assert np.sqrt(np.mean(atoms.get_forces() ** 2)) < 1.01e-6


def test_a_heap_of_ions_starts_at_the_length_of_its_bonds():
    """Random ions often repel each other on the whole, but must not start far apart."""
    values = {"A_Mg_O": 821.6, "b_Mg_O": 0.3242, "A_O_O": 22764, "b_O_O": 0.149, "C_O_O": 0}
    values |= {"A_Mg_Mg": 0, "b_Mg_Mg": 0.3, "C_Mg_Mg": 0, "C_Mg_O": 0}
    calculator = (models.buckingham("MgO", **values) + models.ewald("MgO", q_Mg=2)).calculator()
    for seed in range(6):
        atoms = random_cluster("Mg18O18", calculator, seed)
        assert np.sort(atoms.get_all_distances())[:, 1].max() < 5
