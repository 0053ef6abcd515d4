"""Flexible molecules whose virtual sites follow their atoms."""

import numpy as np
import pytest
from ase.vibrations import Vibrations
from systems import solution

from ase_pso import Angle, Bond, FreeEnergyBasinHopping, Model, Molecule, Pair
from ase_pso.hopping.landscape import CalculatorLandscape
from ase_pso.hopping.preparation import prepare

WATER = Model(
    [
        Molecule("O", "H", 2, sites={"M": 0.15}),
        Bond(("O", "H"), "23*(r - 0.9572)**2"),
        Angle(("O", "H"), "2.4*(theta - 1.8242)**2"),
        Pair(("O", "O"), "26018/r**12 - 26.45/r**6"),
        Pair(("M", "M"), "15.575/r"),
        Pair(("H", "M"), "-7.7873/r"),
        Pair(("H", "H"), "3.8937/r"),
    ],
    [],
)


def test_a_search_finds_the_frequencies_that_ase_does(tmp_path):
    atoms = solution(None, pbc=False, waters=2)
    atoms.calc = WATER.calculator()
    search = FreeEnergyBasinHopping(atoms, 100, rng=1, logfile=None)
    search.run(10)
    vibrations = Vibrations(atoms, name=str(tmp_path / "modes"), delta=1e-4)
    vibrations.run()
    expected = np.sort(vibrations.get_frequencies().real)[6:] * 0.0299792458
    assert search.best.frequencies == pytest.approx(expected, rel=1e-4)


def test_one_rigid_molecule_among_flexible_ones():
    atoms = solution(None, pbc=False, waters=3)
    atoms.calc = WATER.calculator()
    oxygen = atoms.symbols.search("O")[0]
    rigid = np.argsort(atoms.get_distances(oxygen, range(len(atoms))))[:3]
    compiled, start = prepare(atoms, [rigid], 1e-8)
    x_n3 = compiled.quench(start.positions, 1e-8, 0.1).x_n3
    expected = CalculatorLandscape(compiled.bodies, start, 1e-8).hessian(x_n3, 1.0)
    assert compiled.hessian(x_n3, 1.0) == pytest.approx(expected, abs=1e-5)
