"""How the most stable conformer of a peptide changes with temperature.

The peptide is capped oligoalanine in a vacuum, with the amber14 force field of OpenMM. RDKit builds
it. The arguments are the number of residues and the number of steps; the defaults take minutes.
"""

import sys
from collections.abc import Sequence

import numpy as np
import openmm
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from matplotlib.figure import Figure
from openmm import app
from rdkit import Chem
from rdkit.Chem import AllChem, rdMolTransforms

from ase_pso import FreeEnergyBasinHopping


class OpenMM(Calculator):
    """An ASE calculator for a system of OpenMM, in double precision."""

    implemented_properties = ("energy", "forces")

    def __init__(self, system: openmm.System) -> None:
        super().__init__()
        platform = openmm.Platform.getPlatformByName("Reference")
        self.context = openmm.Context(system, openmm.VerletIntegrator(1.0), platform)

    def calculate(self, atoms: Atoms, properties: Sequence[str], changes: Sequence[str]) -> None:
        super().calculate(atoms, properties, changes)
        self.context.setPositions(atoms.positions / units.nm)
        state, unit = self.context.getState(getEnergy=True, getForces=True), units.kJ / units.mol
        self.results["energy"] = state.getPotentialEnergy()._value * unit
        self.results["forces"] = state.getForces(asNumpy=True)._value * unit / units.nm


def oligoalanine(residues: int) -> tuple[Atoms, list[list[int]]]:
    """Return Ac-(L-Ala)ₙ-NHMe with trans amides, and the five backbone atoms about each Cα."""
    peptide = Chem.AddHs(Chem.MolFromSmiles("CC(=O)" + "N[C@@H](C)C(=O)" * residues + "NC"))
    residue_n = np.repeat(np.arange(residues + 2), [3, *[5] * residues, 2]).tolist()
    hydrogens = list(peptide.GetAtoms())[len(residue_n) :]
    residue_n += [residue_n[hydrogen.GetNeighbors()[0].GetIdx()] for hydrogen in hydrogens]
    peptide = Chem.RenumberAtoms(peptide, np.argsort(residue_n, kind="stable").tolist())
    AllChem.EmbedMolecule(peptide, randomSeed=1)
    for a, c, _, n, b in peptide.GetSubstructMatches(Chem.MolFromSmarts("[CX4]C(=O)N[CX4]")):
        rdMolTransforms.SetDihedralDeg(peptide.GetConformer(), a, c, n, b, 180.0)

    topology, symbols = app.Topology(), [atom.GetSymbol() for atom in peptide.GetAtoms()]
    chain = topology.addChain()
    parts = [topology.addResidue("UNK", chain) for _ in range(residues + 2)]
    members = [
        topology.addAtom(symbol, app.Element.getBySymbol(symbol), parts[k])
        for symbol, k in zip(symbols, sorted(residue_n), strict=True)
    ]
    for bond in peptide.GetBonds():
        topology.addBond(members[bond.GetBeginAtomIdx()], members[bond.GetEndAtomIdx()])
    atoms = Atoms(symbols, peptide.GetConformer().GetPositions())
    atoms.calc = OpenMM(app.ForceField("amber14-all.xml").createSystem(topology))
    backbone = peptide.GetSubstructMatches(Chem.MolFromSmarts("[CX3]N[CH1][CX3]N"))
    return atoms, sorted(map(list, backbone))


def phi_and_psi(atoms: Atoms, backbone: list[list[int]]) -> np.ndarray:
    """Return the Ramachandran angles of each residue, in degrees from −180 to 180."""
    angles = [[atoms.get_dihedral(*row[:4]), atoms.get_dihedral(*row[1:])] for row in backbone]
    return (np.array(angles) + 180) % 360 - 180


def described(atoms: Atoms, backbone: list[list[int]]) -> str:
    return " ".join(f"{phi:.0f}/{psi:.0f}" for phi, psi in phi_and_psi(atoms, backbone))


if __name__ == "__main__":
    residues, steps = map(int, sys.argv[1:] or (5, 300))
    atoms, backbone = oligoalanine(residues)
    # One walker seeks the lowest energy, and the other the conformers that entropy favours.
    search = FreeEnergyBasinHopping(atoms, [50, 500], rng=1)
    search.run(steps)
    thermodynamics = search.thermodynamics()
    transitions = thermodynamics.transitions(highest_K=600)
    lowest = min(search.minima, key=lambda minimum: minimum.energy)
    stable = [(0.0, lowest), *((change.temperature_K, change.above) for change in transitions)]

    figure, temperatures = Figure(figsize=(7, 4), layout="constrained"), np.linspace(0, 600, 121)
    axis, free = figure.subplots(), thermodynamics.free_energies(temperatures)
    print(f"\nOf {len(search.minima)} conformers, these have the lowest free energy:")
    for start, minimum in stable:
        angles = described(minimum.atoms, backbone)
        print(f"  from {start:3.0f} K: {minimum.energy - lowest.energy:.3f} eV, φ/ψ = {angles}")
        excess = free[:, search.minima.index(minimum)] - free.min(axis=1)
        axis.plot(temperatures, excess, label=angles)
    print("At 300 K, these are the most populated:")
    shares = thermodynamics.occupations(300)
    for k in np.argsort(-shares)[:3]:
        print(f"  {shares[k]:4.0%}, φ/ψ = {described(search.minima[k].atoms, backbone)}")
    print(search.evidence)
    axis.set(xlabel="Temperature (K)", ylabel="F − lowest F (eV)", title=f"Ac-Ala{residues}-NHMe")
    axis.legend(frameon=False, title="φ/ψ of each residue", fontsize=8)
    figure.savefig("peptide.png")
    search.write_minima("peptide.xyz")
