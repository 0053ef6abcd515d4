"""The molecules, bonds and atom types that a force field finds in frames, SMILES and files."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.collections import g2
from hypothesis import given
from hypothesis import strategies as st
from molecules import liquid, shaken, side_by_side
from rdkit import Chem
from rdkit.Chem import AllChem

from ase_pso import DataWarning, InputError, models

SMILES = [
    *("CCO", "c1ccccc1", "C1CC1", "C1CCCCC1", "CC(C)(C)O", "CS(C)=O", "c1ccncc1", "CC#N"),
    *("CC(=O)Oc1ccccc1C(=O)O", "CC(=O)NC(C)C(=O)NC", "C1C2CC3CC1CC(C2)C3", "FC(Cl)Br"),
]


def embedded(smiles):
    made = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(made, randomSeed=2)
    AllChem.MMFFOptimizeMolecule(made)
    numbers = [atom.GetAtomicNum() for atom in made.GetAtoms()]
    return made, Atoms(numbers, made.GetConformer().GetPositions())


def types_of(model):
    return [sorted(Counter(template.types).items()) for template in model.terms.templates]


@pytest.mark.parametrize("smiles", SMILES)
def test_bonds_and_symmetry_are_rdkits(smiles):
    made, atoms = embedded(smiles)
    (template,) = models.force_field(atoms, cross_terms=False, depth=20).terms.templates
    bonds = [sorted((b.GetBeginAtomIdx(), b.GetEndAtomIdx())) for b in made.GetBonds()]
    assert sorted(map(list, template.bonds)) == sorted(bonds)
    classes = list(Chem.CanonicalRankAtoms(made, breakTies=False, includeChirality=False))
    assert len(set(zip(classes, template.types, strict=True))) == len(set(classes))
    assert len(set(template.types)) == len(set(classes))


@given(st.sampled_from(["CH3CH2OH", "C6H6", "CH3CONH2", "bicyclobutane"]), st.integers(0, 1000))
def test_the_order_of_the_atoms_changes_neither_types_nor_forces(name, seed):
    atoms, order = molecule(name), np.random.default_rng(seed).permutation(len(molecule(name)))
    first, second = (models.force_field(a, cross_terms=False) for a in (atoms, atoms[order]))
    assert types_of(first) == types_of(second) and set(first.parameters) == set(second.parameters)
    trial = shaken(atoms, seed)
    forces = first.calculator().get_forces(trial)
    assert second.calculator().get_forces(trial[order]) == pytest.approx(forces[order], abs=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ase_pso.DataWarning")  # of radicals
def test_every_molecule_of_g2_is_near_rest_before_a_fit():
    refused = []
    for name in (name for name in g2.names if len(g2[name]) > 1):
        try:
            calculator = models.force_field(g2[name], cross_terms=False).calculator()
        except InputError:
            refused.append(name)
            continue
        assert abs(calculator.get_forces(g2[name])).max() < 1.5, name
        assert calculator.get_charges(g2[name]).sum() == pytest.approx(0, abs=1e-9), name
    assert set(refused) == {"LiH", "LiF", "Li2", "Na2", "NaCl", "ClF3", "C5H8"}  # spiropentane


def test_a_mixture_in_a_cell_is_taken_apart():
    model = models.force_field(liquid("(CH3OH)4(H2O)5(C6H6)2NaCl", 0.8), cross_terms=False)
    assert {t.name for t in model.terms.templates} == {"CH4O", "H2O", "C6H6", "Na", "Cl"}
    for template in model.terms.templates:
        net = model.calculator().get_charges(template.atoms).sum()
        assert net == pytest.approx({"Na": 1, "Cl": -1}.get(template.name, 0), abs=1e-9)


def test_isomers_are_two_molecules():
    with pytest.warns(DataWarning, match="an isomer of C2H6O"):
        model = models.force_field([molecule("CH3CH2OH"), molecule("CH3OCH3")])
    assert [template.name for template in model.terms.templates] == ["C2H6O_1", "C2H6O_2"]


def test_frames_with_other_bonds_are_named():
    frames = [side_by_side("H2O", "H2O", seed=seed, gap=3.2) for seed in range(12)]
    x_n3 = frames[7].positions  # a proton of the first water goes to the lone pairs of the second
    away = 2 * x_n3[3] - x_n3[4] - x_n3[5]
    x_n3[1] = x_n3[3] + 0.98 * away / np.linalg.norm(away)
    with pytest.raises(InputError, match=r"frame 7: the bonds differ .* 11 other frames.*H3O"):
        models.force_field(frames)
    with pytest.raises(InputError, match=r"frame 7: .* knows only H2O"):
        models.force_field(frames, topology="O")


def test_a_proton_that_moves_between_like_atoms_is_named():
    frames = [shaken(molecule("HCOOH"), seed) for seed in range(8)]
    oxygens = np.flatnonzero(frames[3].symbols == "O")
    frames[3].positions[oxygens] = frames[3].positions[oxygens[::-1]]
    with pytest.warns(DataWarning, match="frame 3: a proton is on another atom"):
        models.force_field(frames)


@pytest.mark.parametrize("name", ["a.sdf", "a.mol", "a.pdb", "CC(=O)NC"])
def test_a_given_topology_is_the_perceived_one(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made, atoms = embedded("CC(=O)NC")
    Path("a.sdf").write_text(Chem.MolToMolBlock(made) + "$$$$\n \n\n")
    Path("a.mol").write_text(Chem.MolToMolBlock(Chem.RemoveHs(made)))
    Path("a.pdb").write_text(Chem.MolToPDBBlock(made))
    frames = [shaken(atoms, seed, shuffle=True) for seed in range(3)]
    stated, perceived = models.force_field(frames, topology=name), models.force_field(frames)
    assert types_of(stated) == types_of(perceived)
    assert set(stated.parameters) == set(perceived.parameters)


@pytest.mark.parametrize(("smiles", "charge"), [("CC(=O)[O-]", -1), ("C[NH3+]", 1)])
def test_an_ion_keeps_its_charge(smiles, charge):
    _, atoms = embedded(smiles)
    with pytest.warns(DataWarning, match="odd number of electrons"):
        models.force_field(atoms)
    from_smiles = models.force_field(atoms, topology=smiles)
    atoms.info["charge"] = charge
    for model in (from_smiles, models.force_field(atoms)):
        assert model.calculator().get_charges(atoms).sum() == pytest.approx(charge)


def test_types_in_an_array_tell_like_atoms_apart():
    atoms = molecule("H2O")
    atoms.arrays["atom_type"] = np.array(["OW", "HA", "HB"])
    model = models.force_field(atoms, r0_HA_OW=1.05)
    forces = model.calculator().get_forces(atoms)
    assert np.linalg.norm(forces[1]) > 1 > np.linalg.norm(forces[2])
    with pytest.raises(InputError, match="array atom_type"):
        model.calculator().get_forces(molecule("H2O"))


@pytest.mark.parametrize(
    ("atoms", "options", "cause"),
    [
        (bulk("Si"), {}, "form no molecules"),
        (Atoms("Ar2", [(0, 0, 0), (0, 0, 4)]), {}, "no bonds"),
        ([], {}, "at least one molecule"),
        ("C(C", {}, "neither a file nor a valid SMILES"),
        ("missing.sdf", {}, "missing.sdf"),
        (molecule("ClF3"), {}, "cis and trans"),
        (molecule("H2O"), {"topology": "CO"}, "knows only CH4O"),
        (molecule("H2O"), {"cross_terms": "no"}, "true or false"),
        (molecule("H2O"), {"coulomb_14": 2}, "from 0 to 1"),
        (molecule("H2O"), {"cutoff": 4}, "at least 6"),
    ],
)
def test_what_is_refused(atoms, options, cause):
    with pytest.raises(InputError, match=cause):
        models.force_field(atoms, **options)


def test_the_calculator_refuses_a_molecule_that_it_does_not_know():
    calculator = models.force_field(molecule("CH3CH2OH")).calculator()
    with pytest.raises(InputError, match="a C2H6O with other bonds"):
        calculator.get_potential_energy(molecule("CH3OCH3"))


def test_an_ion_pair_without_a_stated_charge_is_neutral():
    atoms = embedded("CC(=O)[O-]")[1] + Atoms("Na", [(0, 0, 5)])
    charges = models.force_field(atoms).calculator().get_charges(atoms)
    assert (charges[:-1].sum(), charges[-1]) == pytest.approx((-1, 1))
    hydrated = molecule("H2O") + Atoms("Mg", [(0, 0, 2.2)])
    hydrated.set_initial_charges(np.zeros(4))  # which some programs always write
    assert models.force_field(hydrated).calculator().get_charges(hydrated).sum() == pytest.approx(2)


def test_a_topology_must_have_the_charge_of_the_frames():
    atoms = embedded("CC(=O)[O-]")[1]
    atoms.info["charge"] = -1
    with pytest.raises(InputError, match="its charge is -1, but these molecules add up to 0"):
        models.force_field(atoms, topology="CC(=O)[O]")


def test_an_unknown_molecule_is_named_whole():
    with pytest.raises(InputError, match="is part of H2O, but"):
        models.force_field(molecule("H2CO")).calculator().get_potential_energy(molecule("H2O"))
