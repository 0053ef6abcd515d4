"""Conformer searches: what a molecule keeps, and which atoms are molecules at all."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.collections import g2
from hypothesis import given
from hypothesis import strategies as st
from rdkit import Chem
from rdkit.Chem import AllChem
from systems import reduced_lj, searched

from ase_pso import InputError, models, random_cluster
from ase_pso.hopping.bonding import Bonding, molecular_bonds
from ase_pso.hopping.starts import packing

PEPTIDE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "peptide.py"))


class MMFF:
    """RDKit's force field as a calculator. It would as soon give any stereoisomer."""

    implemented_properties = ("energy", "forces")

    def __init__(self, smiles):
        self.molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
        AllChem.EmbedMolecule(self.molecule, randomSeed=1)
        properties = AllChem.MMFFGetMoleculeProperties(self.molecule)
        self.field = AllChem.MMFFGetMoleculeForceField(self.molecule, properties)
        symbols = [atom.GetSymbol() for atom in self.molecule.GetAtoms()]
        self.start = Atoms(symbols, self.molecule.GetConformer().GetPositions(), calculator=self)

    def get_potential_energy(self, atoms, **_):
        return 0.0433641 * self.field.CalcEnergy(atoms.positions.ravel().tolist())

    def get_forces(self, atoms):
        self.get_potential_energy(atoms)  # which renews its table of distances
        return -0.0433641 * np.reshape(
            self.field.CalcGrad(atoms.positions.ravel().tolist()), (-1, 3)
        )

    def smiles(self, minimum):
        copy = Chem.Mol(self.molecule)
        copy.GetConformer().SetPositions(minimum.positions)
        Chem.AssignStereochemistryFrom3D(copy)
        return Chem.MolToSmiles(Chem.RemoveHs(copy))


def isomers(smiles, steps, **options):
    field = MMFF(smiles)
    search = searched(field.start, 300, steps, tolerance=1e-5, **options)
    return [field.smiles(minimum) for minimum in search.minima]


@pytest.mark.slow
def test_the_three_conformers_of_alanine_dipeptide():
    """The occupations of C7eq, C5 and C7ax were computed apart from this package."""
    atoms, backbone = PEPTIDE["oligoalanine"](1)
    search = searched(atoms, 300, 30)
    angles = [PEPTIDE["phi_and_psi"](m.atoms, backbone)[0] for m in search.minima[:3]]
    assert np.array(angles) == pytest.approx(np.array([[-75, 54], [-152, 160], [61, -41]]), abs=3)
    occupations = search.thermodynamics().occupations(300)
    assert occupations[:3] == pytest.approx([0.68, 0.28, 0.04], abs=0.005)


@pytest.mark.parametrize(
    ("smiles", "change", "both"),
    [
        ("C/C=C/C", "double-bonds", {"C/C=C/C", "C/C=C\\C"}),
        ("C[C@H](F)[C@@H](C)F", "chirality", None),
    ],
)
def test_stereochemistry_is_kept_unless_it_may_change(smiles, change, both):
    assert set(isomers(smiles, 12)) == {Chem.CanonSmiles(smiles)}
    freed = set(isomers(smiles, 30, allow=change))
    assert freed == both if both else len(freed) > 1


def test_an_amide_stays_trans_unless_it_may_change():
    def omegas(**options):
        search = searched(MMFF("CC(=O)NC").start, 0, 12, tolerance=1e-5, **options)
        return {round(np.cos(np.radians(m.atoms.get_dihedral(0, 1, 3, 4)))) for m in search.minima}

    assert len(omegas()) == 1 and omegas(allow=["amides"]) == {-1, 1}


def test_butane_has_two_conformers_however_its_hydrogens_are_numbered():
    search = searched(MMFF("CCCC").start, 300, 25, tolerance=1e-5)
    assert [minimum.point_group for minimum in search.minima] in (["C2h", "C2"], ["C2", "C2h"])


@pytest.mark.slow
def test_a_ring_flips():
    """Experiment puts the axial chair of methylcyclohexane 0.076 eV up, and MMFF 0.059."""
    search = searched(MMFF("CC1CCCCC1").start, 0, 40, tolerance=1e-5)
    assert search.minima[1].energy - search.best.energy == pytest.approx(0.059, abs=0.002)


@given(
    st.sampled_from(["C2H6O", "Si7", "Mg4O4", "C3H7NO2", "Si4H4"]),
    st.floats(0.9, 2.4),
    st.integers(0, 999),
)
def test_a_heap_of_atoms_is_no_molecule(formula, spacing, seed):
    atoms = Atoms(formula)
    atoms.positions = spacing * packing(len(atoms), np.random.default_rng(seed))
    bonds = molecular_bonds(atoms, np.ones(len(atoms), dtype=bool))
    assert not len(bonds) or (formula == "Mg4O4" and spacing < 1.4)  # where O₂ is in earnest


def test_every_organic_molecule_of_ase_is_one():
    for atoms in (a for a in g2 if "C" in a.symbols and "H" in a.symbols):
        bonds = molecular_bonds(atoms, np.ones(len(atoms), dtype=bool))
        assert Bonding(atoms, bonds, ()).molecules == [list(range(len(atoms)))]


def test_a_restart_file_of_another_stereoisomer_is_refused(tmp_path):
    searched(MMFF("C/C=C/C").start, 0, 1, restart=tmp_path / "r.json")
    with pytest.raises(InputError, match="another isomer"):
        searched(MMFF("C/C=C\\C").start, 0, 1, restart=tmp_path / "r.json")


def test_a_short_hydrogen_bond_leaves_two_molecules():
    hydrogens = [(1.18, 0, 0), (-0.5, 0.8, 0), (-0.5, -0.8, 0), (2.95, 0, 0.8), (2.95, 0, -0.8)]
    zundel = Atoms("O2H5", [(0, 0, 0), (2.42, 0, 0), *hydrogens])
    bonding = Bonding(zundel, molecular_bonds(zundel, np.ones(7, bool)), ())
    assert sorted(bonding.molecules) == [[0, 2, 3, 4], [1, 5, 6]]


def test_a_change_is_named():
    atoms = molecule("CH3CH2OH")
    bonding, cell = Bonding(atoms, molecular_bonds(atoms, np.ones(9, bool)), ()), np.zeros((3, 3))
    assert bonding.change(atoms.positions, cell) is None
    assert bonding.change(-atoms.positions, cell)[0] == "chirality"
    atoms.set_distance(2, 3, 2.0, fix=0)
    assert bonding.change(atoms.positions, cell) == ("bonds", "the bond H3–O2 breaks")


def test_refusals():
    atoms = random_cluster("(C2H6O)", models.force_field("(CH3CH2OH)").calculator())
    with pytest.raises(InputError, match="bonds of a force field cannot change"):
        searched(atoms, 0, 1, allow="bonds")
    with pytest.raises(InputError, match="did you mean 'amides'"):
        searched(atoms, 0, 1, allow="amide")
    with pytest.raises(InputError, match="no flexible molecule"):
        searched(reduced_lj(4), 0, 1, allow="chirality")
