"""Morse clusters with ρ = 30, which have saddle points, plateaus and floppy modes."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.cluster import Octahedron
from systems import searched

from ase_pso import SearchWarning, Thermodynamics, models, random_cluster, read_minima

MORSE = models.morse("Ar", D=1.0, alpha=30.0, re=1.0).calculator()
ROOM = 0.25 / units.kB  # the spheres of the experiment are bound by about 4 kT


def test_six_spheres_prefer_the_polytetrahedron():
    """Meng et al., Science 327, 560 (2010), saw 95.7% of it, and 4.3% of the octahedron."""
    search = searched(random_cluster("Ar6", MORSE, 0), ROOM, 400, rigid_rotor=True)
    assert [minimum.point_group for minimum in search.minima] == ["C2v", "Oh"]
    assert search.thermodynamics().occupations(ROOM)[0] == pytest.approx(0.957, abs=0.006)


def test_seven_spheres_have_four_minima_and_lose_few_steps():
    search = searched(random_cluster("Ar7", MORSE, 0), ROOM, 300)
    assert sorted(minimum.point_group for minimum in search.minima) == ["C2", "C3v", "C3v", "D5h"]
    assert search.counts["saddle"] + search.counts["unconverged"] < 10


def test_a_fifth_minimum_of_seven_spheres_is_found_where_it_exists():
    """Its energy is that of ``benchmarks/papers.py morse``, which folds spheres by other means."""
    shorter = models.morse("Ar", D=1.0, alpha=39.0, re=1.0).calculator()
    search = searched(random_cluster("Ar7", shorter, 0), ROOM, 300)
    energies = {minimum.point_group: minimum.energy for minimum in search.minima}
    assert len(search.minima) == 5 and energies["C2v"] == pytest.approx(-15.0788429, abs=1e-6)


def test_a_floppy_minimum_has_its_full_symmetry_and_a_bounded_entropy(tmp_path):
    atoms = Octahedron("Ar", 3, cutoff=1, latticeconstant=2**0.5)
    atoms.calc = MORSE
    with pytest.warns(SearchWarning, match="nearly free mode"):
        search = searched(atoms, ROOM, 1)
    best = search.best
    assert (best.point_group, len(best.soft_kTs)) == ("Oh", 1)
    # A free motion has half the heat capacity of a vibration.
    capacity = search.thermodynamics().heat_capacity(np.array([1e-3, 1]) * ROOM) / units.kB
    assert capacity == pytest.approx([33, 32.5])
    search.write_minima(tmp_path / "m.xyz")
    stored = Thermodynamics(read_minima(tmp_path / "m.xyz"))
    assert stored.free_energies(ROOM)[0] == pytest.approx(best.free_energy)


def test_a_quench_steps_off_a_saddle_point():
    square = Atoms("Ar4", [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], calculator=MORSE)
    search = searched(square, 0, 1)
    assert (search.best.point_group, search.counts["saddle"]) == ("Td", 0)
