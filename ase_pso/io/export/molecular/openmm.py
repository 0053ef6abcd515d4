"""The export for OpenMM: a serialised System, a PDB file and a script that runs them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, located
from ase_pso.io.export.molecular import native
from ase_pso.io.export.molecular.coordinates import pdb_text
from ase_pso.io.export.molecular.expressions import expression, with_parameters
from ase_pso.io.export.molecular.system import MolecularSystem
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.valence import Valence
from ase_pso.units import ENERGY_UNITS

_KJ = 1 / ENERGY_UNITS["kJ/mol"]  # in one eV
# OpenMM's tolerance is relative to the forces themselves, and this times our accuracy matches it.
_TOLERANCE = 5.0
_LENGTHS = {f"r{k}": f"(10*distance(p{k},p{k + 1}))" for k in (1, 2, 3)}
_IN_A_CHAIN = {
    "angle": _LENGTHS | {"theta": "angle(p1,p2,p3)", "cos_theta": "cos(angle(p1,p2,p3))"},
    "torsion": _LENGTHS
    | {"theta1": "angle(p1,p2,p3)", "theta2": "angle(p2,p3,p4)", "phi": "dihedral(p1,p2,p3,p4)"},
}
_ALONE = {
    "bond": {"r": "(10*r)"},
    "angle": {"theta": "theta", "cos_theta": "cos(theta)"},
    "torsion": {"phi": "theta"},
}
_SCRIPT = '''"""Langevin dynamics in OpenMM, on a GPU if there is one: python run.py [STEPS]

{title}
"""

import sys
from pathlib import Path

import openmm
from openmm import app, unit

folder = Path(__file__).parent
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
temperature, friction, timestep = 300 * unit.kelvin, 1 / unit.picosecond, 0.5 * unit.femtosecond

system = openmm.XmlSerializer.deserialize((folder / "system.xml").read_text())
pdb = app.PDBFile(str(folder / "structure.pdb"))
{barostat}integrator = openmm.LangevinMiddleIntegrator(temperature, friction, timestep)
simulation = app.Simulation(pdb.topology, system, integrator)
simulation.context.setPositions(pdb.positions)
simulation.context.applyConstraints(1e-6)
simulation.minimizeEnergy(maxIterations=50)
simulation.context.setVelocitiesToTemperature(temperature)

every = max(steps // 10, 1)
shown = {{"step": True, "potentialEnergy": True, "temperature": True{density}}}
simulation.reporters.append(app.StateDataReporter(sys.stdout, every, **shown))
simulation.reporters.append(app.DCDReporter(str(folder / "trajectory.dcd"), every))
simulation.step(steps)
'''
_BAROSTAT = """# For constant pressure:
# system.addForce(openmm.MonteCarloBarostat(1 * unit.bar, temperature))
"""


def require_openmm() -> Any:
    try:
        import openmm
    except ImportError:
        raise InputError("the export to OpenMM needs it: run `pip install openmm`") from None
    return openmm


class _Builder:
    """The forces of an OpenMM System, which has nm and kJ/mol."""

    def __init__(self, system: MolecularSystem) -> None:
        self._mm, self._ours = require_openmm(), system
        self.system, self._forces = self._mm.System(), dict[tuple[str, str], Any]()
        for mass in [*system.structure.get_masses().tolist(), *[0.0] * len(system.sites)]:
            self.system.addParticle(mass)
        if system.is_periodic:
            self.system.setDefaultPeriodicBoxVectors(*(system.structure.cell[:] / 10).tolist())
        for i, j, distance in system.constraints:
            self.system.addConstraint(i, j, distance / 10)
        for n, (atoms, distance) in enumerate(system.sites, start=len(system.structure)):
            self.system.setVirtualSite(n, self._site(atoms, distance))
        for valence, chains in system.valence_sums:
            self._add_valence(valence, chains.tolist())
        self._add_pairs()

    def _site(self, atoms: list[int], distance: float) -> Any:
        """Return a site on the x axis of a local frame, which points to the mean of the ligands."""
        count = len(atoms) - 1
        origin, x_axis = [1.0] + [0.0] * count, [-1.0] + [1 / count] * count
        y_axis = [-1.0, 1.0] + [0.0] * (count - 1)
        place = self._mm.Vec3(distance / 10, 0, 0)
        return self._mm.LocalCoordinatesSite(atoms, origin, x_axis, y_axis, place)

    def _force(self, kind: str, *arguments: Any) -> tuple[Any, bool]:
        """Return the bonded force of this class and expression, and whether it is new."""
        key = kind, str(arguments)
        if is_new := key not in self._forces:
            self._forces[key] = force = getattr(self._mm, kind)(*arguments)
            force.setUsesPeriodicBoundaryConditions(self._ours.is_periodic)
            self.system.addForce(force)
        return self._forces[key], is_new

    def _add_valence(self, valence: Valence, chains: list[list[int]]) -> None:
        values = self._ours.values
        if len(chains[0]) == 4 and (series := native.periodic(valence, values)) is not None:
            for n, phase, k in series:
                for chain in chains:
                    self._force("PeriodicTorsionForce")[0].addTorsion(*chain, n, phase, _KJ * k)
        elif len(chains[0]) < 4 and (spring := native.harmonic(valence, values)) is not None:
            name, size = valence.kind.capitalize(), 10.0 if valence.kind == "bond" else 1.0
            add = getattr(self._force(f"Harmonic{name}Force")[0], f"add{name}")
            for chain in chains:
                add(*chain, spring[0] / size, _KJ * spring[1] * size**2)
        else:
            self._add_custom(valence, chains)

    def _add_custom(self, valence: Valence, chains: list[list[int]]) -> None:
        function, kind = valence.function, valence.kind.replace("improper", "torsion")
        is_alone = not set(function.formula.names) & (set(function.variables) - set(_ALONE[kind]))
        variables = (_ALONE if is_alone else _IN_A_CHAIN)[kind]
        known = {**self._ours.values, **function.constants}
        text, numbers = with_parameters(function.formula, variables, known)
        name = kind.capitalize() if is_alone else "Bond"
        if is_alone:
            force, is_new = self._force(f"Custom{name}Force", f"{_KJ!r}*{text}")
        else:
            force, is_new = self._force(
                "CustomCompoundBondForce", len(chains[0]), f"{_KJ!r}*{text}"
            )
        for k in range(len(numbers) * is_new):
            getattr(force, f"addPer{name}Parameter")(f"c{k}")
        for chain in chains:
            getattr(force, f"add{name}")(*(chain if is_alone else [chain]), numbers)

    def _add_pairs(self) -> None:
        ours = self._ours
        wells, custom = native.of_non_bonded(ours), ours.pair_functions
        try:
            found = native.lennard_jones(ours)
        except InputError:  # the pairs become custom forces
            pass
        else:
            is_native = found.cutoff is None or (ours.is_periodic and found.cutoff.style != "shift")
            if is_native and all(found.is_mixed(*pair) for pair in found.pairs):
                wells, custom = found, []
        sets = list(ours.charge_sets)
        if any(epsilon for _, epsilon in wells.pairs.values()) and not (sets and sets[0][0] > 0):
            sets.insert(0, (1.0, dict.fromkeys(ours.labels, 0.0)))
        for k, (sign, charges) in enumerate(sets):
            force = self._nonbonded(charges, wells if k == 0 else None)
            if sign < 0:
                force, inner = self._mm.CustomCVForce("-coulomb"), force
                force.addCollectiveVariable("coulomb", inner)
            self.system.addForce(force)
        for function in custom:
            with located(function.title):
                self.system.addForce(self._custom_pairs(function))

    def _nonbonded(self, charges: Mapping[str, float], wells: native.LennardJones | None) -> Any:
        ours, force = self._ours, self._mm.NonbondedForce()

        def well(a: str, b: str) -> tuple[float, float]:
            sigma, epsilon = wells.pairs[min(a, b), max(a, b)] if wells else (1.0, 0.0)
            return sigma / 10, _KJ * epsilon

        for label in ours.labels:
            force.addParticle(charges[label], *well(label, label))
        for i, j in ours.exclusions:
            force.addException(i, j, 0.0, 1.0, 0.0)
        coulomb_14, lennard_jones_14 = ours.scale_14
        for i, j in ours.pairs_14:
            a, b = ours.labels[i], ours.labels[j]
            (sigma, epsilon), product = well(a, b), charges[a] * charges[b]
            force.addException(i, j, coulomb_14 * product, sigma, lennard_jones_14 * epsilon)
        force.setUseDispersionCorrection(False)
        if ours.is_periodic:
            force.setNonbondedMethod(force.PME if ours.lattice else force.CutoffPeriodic)
            force.setCutoffDistance(ours.cutoff / 10)
            force.setExceptionsUsePeriodicBoundaryConditions(True)
            if ours.lattice:
                force.setEwaldErrorTolerance(
                    min(max(_TOLERANCE * ours.lattice.accuracy, 1e-6), 1e-2)
                )
            if wells and wells.cutoff and wells.cutoff.width:  # its switch is our taper
                force.setUseSwitchingFunction(True)
                force.setSwitchingDistance((ours.cutoff - wells.cutoff.width) / 10)
        return force

    def _custom_pairs(self, function: Function) -> Any:
        ours, (formula, constants) = self._ours, function.with_end()
        names = {name: f"({value!r})" for name, value in {**ours.values, **constants}.items()}
        text = expression(formula, names | _ALONE["bond"])
        force = self._mm.CustomNonbondedForce(f"{_KJ!r}*{text}")
        for _ in ours.labels:
            force.addParticle([])
        label_n = np.array(ours.labels)
        force.addInteractionGroup(*(np.flatnonzero(label_n == s).tolist() for s in function.labels))
        for i, j in (*ours.exclusions, *ours.pairs_14):
            force.addExclusion(i, j)
        if ours.is_periodic:
            force.setNonbondedMethod(force.CutoffPeriodic)
            force.setCutoffDistance(ours.cutoff / 10)
        return force


def openmm_files(system: MolecularSystem) -> dict[str, str]:
    system.require_room()
    is_bulk = system.is_periodic
    script = _SCRIPT.format(
        title=system.title, barostat=_BAROSTAT * is_bulk, density=', "density": True' * is_bulk
    )
    serialised = require_openmm().XmlSerializer.serialize(_Builder(system).system)
    return {"system.xml": serialised, "structure.pdb": pdb_text(system), "run.py": script}


def openmm_forces(system: MolecularSystem, files: Mapping[str, str]) -> Floats:
    """Return the forces on the atoms in eV/Å, from OpenMM's platform of double precision."""
    mm = require_openmm()
    try:
        loaded = mm.XmlSerializer.deserialize(files["system.xml"])
        platform = mm.Platform.getPlatformByName("Reference")
        context = mm.Context(loaded, mm.VerletIntegrator(0.001), platform)
        context.setPositions(system.positions / 10)
        context.computeVirtualSites()
        forces = context.getState(getForces=True).getForces(asNumpy=True)
    except mm.OpenMMException as error:
        raise InputError(f"OpenMM failed: {error}") from None
    return np.asarray(forces._value)[: len(system.structure)] / (10 * _KJ)
