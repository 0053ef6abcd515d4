"""Stands in for pw.x and VASP, so that ASE's real calculators can run. The atoms are Morse's.

As a script it takes the name of the program, and imports nothing heavy.
"""

import math
import re
import sys
from pathlib import Path

RYDBERG, BOHR = 13.60569193, 0.52917720859
ENTROPY = 0.25  # eV that VASP's free energy lies below its other energy


def morse(positions):
    """Returns the energy and the forces of a cluster."""
    energy, forces = 0.0, [[0.0] * 3 for _ in positions]
    for i, a in enumerate(positions):
        for j, b in enumerate(positions[:i]):
            r = math.dist(a, b)
            x = math.exp(-1.4 * (r - 2.5))
            energy += 0.4 * (x * x - 2 * x)
            for k in range(3):
                push = 1.12 * (x * x - x) * (a[k] - b[k]) / r
                forces[i][k] += push
                forces[j][k] -= push
    return energy, forces


def row(values, scale=1.0):
    return "  ".join(f"{scale * value:.12f}" for value in values)


def rows_after(title, text, count):
    lines = text[text.index(title) :].split("\n")[1 : 1 + count]
    return [[float(word) for word in line.split()[-3:]] for line in lines]


def espresso():
    """Prints the output of a hybrid functional, whose first energy is that of plain PBE."""
    text = Path("espresso.pwi").read_text()
    count = int(re.search(r"nat += (\d+)", text)[1])
    positions = rows_after("ATOMIC_POSITIONS", text, count)
    energy, forces = morse(positions)
    print(f"     Program PWSCF v.7.2 starts\n     number of atoms/cell      = {count}")
    print("     number of atomic types    = 1\n     celldm(1)=   1.000000  celldm(2)=   0.000000")
    print("     crystal axes: (cart. coord. in units of alat)")
    for k, vector in enumerate(rows_after("CELL_PARAMETERS", text, 3), start=1):
        print(f"        a({k}) = ( {row(vector, 1 / BOHR)} )")
    print("     site n.     atom                  positions (alat units)")
    for k, position in enumerate(positions, start=1):
        print(f"         {k}           Cu  tau(   {k}) = ( {row(position, 1 / BOHR)} )")
    print(f"\n!    total energy              = {energy / RYDBERG + 1:.12f} Ry\n")
    print(f"!!   total energy              = {energy / RYDBERG:.12f} Ry\n")
    print("     Forces acting on atoms (cartesian axes, Ry/au):\n")
    for k, force in enumerate(forces, start=1):
        print(f"     atom    {k} type  1   force = {row(force, BOHR / RYDBERG)}")
    print("\n   JOB DONE.")


def vasp():
    text = Path("POSCAR").read_text()
    lines = text.split("\n")
    cell, count = rows_after(lines[1], text, 3), int(lines[6])
    positions = rows_after("Cartesian", text, count)
    energy, forces = morse(positions)

    def varray(name, vectors):
        return f'<varray name="{name}">{"".join(f"<v>{row(v)}</v>" for v in vectors)}</varray>'

    scaled = [[x / cell[k][k] for k, x in enumerate(position)] for position in positions]
    structure = f"<crystal>{varray('basis', cell)}</crystal>{varray('positions', scaled)}"
    energies = f'<i name="e_fr_energy">{energy}</i><i name="e_0_energy">{energy + ENTROPY}</i>'
    Path("vasprun.xml").write_text(
        f"<modeling><kpoints>{varray('kpointlist', [[0, 0, 0]])}{varray('weights', [[1]])}"
        f'</kpoints><atominfo><array name="atoms"><set>{"<rc><c>Cu</c></rc>" * count}</set>'
        f'</array></atominfo><structure name="initialpos">{structure}</structure><calculation>'
        f"<scstep><energy>{energies}</energy></scstep><structure>{structure}</structure>"
        f"{varray('forces', forces)}<energy>{energies}</energy></calculation></modeling>"
    )
    Path("CONTCAR").write_text(text)
    Path("OUTCAR").write_text(
        " vasp.6.4.2 complex\n   NBANDS= 8\n   ISPIN  =      1\n   EDIFF  = 0.1E-05\n"
        " total energy-change (2. order) : 0.1000000E-07  (-0.1000000E-07)\n"
    )


def calculator(program):
    """Returns ASE's calculator for one of the two, working in the folder "work"."""
    command = f"{sys.executable} -S {__file__} {program}"
    if program == "espresso":
        from ase.calculators.espresso import Espresso, EspressoProfile

        profile = EspressoProfile(command, pseudo_dir=".")
        return Espresso(profile=profile, directory="work", pseudopotentials={"Cu": "Cu.upf"})
    from ase.calculators.vasp import Vasp

    class WithoutPotcar(Vasp):
        def _build_pp_list(self, *arguments, **keywords):
            return []

    return WithoutPotcar(command=command, directory="work", xc="PBE")


if __name__ == "__main__":
    {"espresso": espresso, "vasp": vasp}[sys.argv[1]]()
