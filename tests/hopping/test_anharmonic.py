"""Anharmonic free energies, against quadrature and parallel tempering."""

import numpy as np
import pytest
from ase import units
from scipy.integrate import quad
from systems import reduced_lj, searched

from ase_pso import InputError, models, random_cluster


def test_a_dimer_against_quadrature():
    kT, rest, curvature = 0.06, 2 ** (1 / 6), 72 / 2 ** (1 / 3)
    search = searched(reduced_lj(2), kT / units.kB, 1)
    calls = search.counts["gradients"]
    (result,) = search.anharmonic(samples=64)
    exact = quad(lambda r: r**2 * np.exp(-(4 / r**12 - 4 / r**6 + 1) / kT), 0.8, 1.8)[0]
    expected = -kT * np.log(exact / (rest**2 * np.sqrt(2 * np.pi * kT / curvature)))
    assert result.correction == pytest.approx(expected, abs=4 * result.error)
    assert result.error < abs(expected) / 3 and search.counts["gradients"] > calls + 10_000


@pytest.mark.slow
def test_lj7_against_parallel_tempering():
    """benchmarks/anharmonic.py puts the capped octahedron 1.82 ± 0.03 kT above the bipyramid."""
    kT = 0.15
    search = searched(reduced_lj(7), kT / units.kB, 100, rigid_rotor=True)
    first, second = search.anharmonic(2)
    error = np.hypot(np.hypot(first.error, second.error) / kT, 0.03)
    assert (second.free_energy - first.free_energy) / kT == pytest.approx(1.82, abs=3 * error)
    assert error < 0.15 and (second.correction - first.correction) / kT < -0.1


def test_refusals():
    with pytest.raises(InputError, match="temperature of an anharmonic"):
        searched(reduced_lj(3), 0, 1).anharmonic()
    with pytest.raises(InputError, match="rigid molecules"):
        searched(random_cluster("(H2O)2", models.tip4p().calculator(), 0), 10, 1).anharmonic()
