"""Each kind of term, and each two kinds together, agree with the NumPy definition everywhere."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from molecules import liquid, scattered
from systems import labelled, mixture, random_many_body

from ase_pso import (
    Angle,
    AngularEmbedding,
    Bond,
    BondOrder,
    ChargeEquilibration,
    Embedding,
    Ewald,
    InputError,
    Model,
    Molecule,
    Multipole,
    Objective,
    OneBody,
    Pair,
    PairBasis,
    Parameter,
    ParticleSwarm,
    ThreeBody,
    Topology,
    models,
    read_potential,
)
from ase_pso.calculators.definition import Definition
from ase_pso.calculators.evaluators.threaded import ThreadedEvaluator
from ase_pso.fitting.priors import without_priors
from ase_pso.hopping.preparation import prepare
from ase_pso.md.dynamics import Dynamics
from ase_pso.potential.terms.term import KINDS, Term

pytestmark = pytest.mark.filterwarnings(
    "ignore::ase_pso.FitWarning",  # of so few data
    "ignore:the cell has a net charge",
)

WATER = Molecule("O", "H", 2)
# For each kind, its terms and the values of their parameters.
CASES = {
    "pair": ([Pair(("O", "Ar"), "p*exp(-r)", 4.5)], {"p": -0.5}),
    "pair-basis": (
        [PairBasis(("Ar", "H"), "exp(-(r - 2 - index/4)**2)", "c", 9, 4.5)],
        {f"c_{k}": 0.002 * np.cos(k) for k in range(9)},
    ),
    "embedding": (
        [Embedding("Ar", "-F*sqrt(rho + 0.1)", {"Ar": "exp(-q*r)", "O": "exp(-r)"}, 4.5)],
        {"F": 0.3, "q": 0.8},
    ),
    "three-body": (
        [ThreeBody(("Ar", "O", "Ar"), "t*exp(-r1*r2/9)*(cos_theta + 0.3)**2", 4.5)],
        {"t": 0.05},
    ),
    "bond-order": (
        [BondOrder(("O", "Ar"), "-B*exp(-r)/(1 + zeta)", {"O": "z*cos_theta**2/r2"}, 4.5)],
        {"B": 0.4, "z": 1.5},
    ),
    "angular-embedding": (
        [
            AngularEmbedding(
                "Ar",
                "-U*sqrt(1 + (rho + 0.5)**2)",
                {"Ar": "exp(-r/2)", "H": "y/r"},
                {"Ar": "y*exp(-r/3)", "O": "1/r"},
                {"Ar-Ar": "cos_theta**3", "Ar-O": "table(cos_theta + 1)", "O-O": "g - cos_theta"},
                4.5,
                angle_tables={
                    "Ar-O": {"step": 0.01, "values": np.cos(np.arange(205) / 40).tolist()}
                },
            )
        ],
        {"U": 0.1, "y": 1.2, "g": 0.3},
    ),
    "multipole": (
        [
            Multipole("Ar", 1, {"Ar": "D*exp(-r/2)", "O": "1/r**2"}, 4.5),
            Multipole("O", 2, {"Ar": "Q/r**3"}, 4.5),
        ],
        {"D": 0.7, "Q": 1.5},
    ),
    "molecule": (
        [Molecule("O", "H", 2, {"M": "d"}), Pair(("M", "Ar"), "m*exp(-r)", 4.5)],
        {"d": 0.2, "m": 0.4},
    ),
    # The angle keeps the molecule from straightening, where a virtual site has no axis.
    "bond": ([Bond(("O", "H"), "k*(r - 0.97)**2"), Angle(("O", "H"), "cos_theta**2")], {"k": 15.0}),
    "angle": (
        [Angle(("O", "H"), "w*((cos_theta + 0.25)**2 + 5*(r1 - 1)**2)")],
        {"w": 2.0},
    ),
    "ewald": (
        [Ewald({"H": "e", "O": "-2*e", "Ar": "e/9"}, 1e-10, 4.5)],
        {"e": 0.2},
    ),
    "one-body": ([OneBody("Ar", "u")], {"u": -0.7}),
    "charge-equilibration": (
        [ChargeEquilibration({"O": "chi", "H": 0}, {"O": 3.1, "H": 1.7}, 4.5)],
        {"chi": 1.5},
    ),
}
OF_A_FORCE_FIELD = "template", "non-bonded", "torsion", "improper"
# This keeps the atoms apart, whatever the kinds.
CORE = [
    Pair(pair, "0.02*((2.6/r)**8 - (2.6/r)**4)", 4.5)
    for pair in combinations_with_replacement(("O", "H", "Ar"), 2)
]
PAIRS = [
    pytest.param({a, b}, id=f"{a}+{b}", marks=[pytest.mark.slow] * (a != b))
    for a, b in combinations_with_replacement(CASES, 2)
    if {a, b} != {"ewald", "charge-equilibration"}  # which is refused
]


def model_of(kinds):
    terms = [term for kind in sorted(kinds) for term in CASES[kind][0]]
    values = {name: value for kind in sorted(kinds) for name, value in CASES[kind][1].items()}
    parameters = [Parameter(n, v, range=(v - 0.1, v + 0.1)) for n, v in values.items()]
    return Model([*[WATER] * ("molecule" not in kinds), *terms, *CORE], parameters, offsets=False)


def structure(seed=0):
    """Two water molecules and four argon atoms, on six corners of a cube."""
    atoms = mixture(seed)
    atoms.symbols[atoms.symbols == "C"] = "Ar"
    water = [k for n in np.flatnonzero(atoms.symbols == "O") for k in (n, n + 1, n + 2)]
    return atoms[water + list(np.flatnonzero(atoms.symbols == "Ar"))]


class Reference:
    def __init__(self, model):
        self.potential = model.potential()

    def __call__(self, atoms, positions=None, **changed):
        atoms = atoms.copy()
        atoms.positions = atoms.positions if positions is None else positions
        values = self.potential.values | changed
        values |= {name: float(tie(values)) for name, tie in self.potential.parameters.ties.items()}
        return Definition(self.potential.terms, values, atoms).energy


def slope(function, h=1e-4):
    return (function(h) - function(-h)) / (2 * h)


def test_every_kind_has_a_case():
    ours = {name for name, kind in KINDS.items() if kind.__module__.startswith("ase_pso.")}
    # An atom type has no energy; see the tests of the topology. Many-body takes no molecules.
    assert ours == {*CASES, *OF_A_FORCE_FIELD, "atom-type", "many-body"}


@pytest.mark.parametrize("kinds", PAIRS)
def test_conformance(kinds):
    check(model_of(kinds), structure(), kinds)


@pytest.mark.slow
@pytest.mark.parametrize("others", [(), ("three-body", "angular-embedding", "multipole")])
def test_the_conformance_of_many_body(others):
    model = random_many_body(("Ar", "H", "O"), 0.9, (4.5, 4.0), size=0.002)
    for kind in others:
        terms, values = CASES[kind]
        model += Model(terms, [Parameter(name, value) for name, value in values.items()])
    check(model, structure(), {"many-body"})


@pytest.mark.slow
def test_the_conformance_of_a_force_field():
    model = scattered(models.force_field([molecule("HCOOH"), Atoms("Ar")], cutoff=6, accuracy=1e-9))
    assert {term.kind for term in model.terms} >= set(OF_A_FORCE_FIELD)
    terms = [*model.terms, Pair(("O1", "Ar1"), "p*exp(-r)", 4.5)]
    parameters = [*model.parameters.values(), Parameter("p", -0.5)]
    model = Model(terms, parameters, offsets=False)
    model = without_priors(model, model.parameters)  # which would add to the loss
    check(model, liquid("(HCOOH)2Ar3", 0.6), set(OF_A_FORCE_FIELD))


@pytest.mark.parametrize("kind", ["embedding", "three-body", "multipole"])
def test_a_force_field_refuses_terms_that_go_by_element(kind):
    terms, values = CASES[kind]
    model = models.force_field([molecule("HCOOH"), Atoms("Ar")])
    with pytest.raises(InputError, match="have the types"):
        model + Model(terms, [Parameter(name, value) for name, value in values.items()])


def check(model, atoms, kinds):
    rng = np.random.default_rng(0)
    energy, calculator = Reference(model), model.calculator()
    # The charges of the calculator are converged only so far.
    has_charges = "charge-equilibration" in kinds
    near = {"abs": 2e-4} if has_charges else {"abs": 1e-6}
    step_n3 = rng.normal(size=atoms.positions.shape)

    # The calculator.
    expected = energy(atoms)
    assert calculator.get_potential_energy(atoms) == pytest.approx(expected, **near)
    work = slope(lambda h: energy(atoms, atoms.positions + h * step_n3), 1e-3 * has_charges or 1e-5)
    assert -np.vdot(calculator.get_forces(atoms), step_n3) == pytest.approx(
        work, 1e-3 * has_charges, 10 * near["abs"]
    )

    # Threads, on a list that a kernel builds. A charge equilibration runs on one.
    threaded, large = model.calculator(threads=2), atoms.repeat(2)
    assert threaded.get_potential_energy(large) / 8 == pytest.approx(expected, **near)
    assert threaded.get_forces(large)[: len(atoms)] == pytest.approx(
        calculator.get_forces(atoms), abs=1e-8
    )
    assert isinstance(threaded._evaluator, ThreadedEvaluator) != has_charges

    if "many-body" not in kinds:  # whose design matrix has a test of its own
        check_jacobian(model, atoms, near)

    # The quench and the Hessian, in the coordinates of the rigid bodies.
    cluster = atoms.copy()
    cluster.positions, cluster.pbc = Topology.of(model.terms, atoms).positions, False
    cluster.calc = calculator
    landscape, cluster = prepare(cluster, None, 1e-6)
    minimum, bodies = landscape.quench(cluster.positions, 1e-7, 0.1), landscape.bodies
    step = rng.normal(size=(bodies.size // 3, 3)) / bodies.size**0.5
    cluster = Topology.of(model.terms, cluster).labelled(cluster)

    def along(h):
        shifts, turns = h * step[: bodies.count], h * step[bodies.count :]
        return energy(cluster, bodies.moved(minimum.x_n3, shifts, turns))

    assert minimum.energy == pytest.approx(along(0), **near) and minimum.energy < energy(cluster)
    assert slope(along, 1e-3) == pytest.approx(minimum.gradient @ step.ravel(), abs=1e-3)
    h = 5e-3 if has_charges else 1e-3
    curvature = (along(h) + along(-h) - 2 * along(0)) / h**2
    hessian = landscape.hessian(minimum.x_n3, 1.0)
    assert step.ravel() @ hessian @ step.ravel() == pytest.approx(curvature, 1e-3)

    # The sampler, which leaves out the energies of single atoms.
    dynamics = Dynamics(energy.potential, atoms.repeat((2, 1, 1)), 50, rng, timestep=0.2)
    dynamics.run(20)
    box = dynamics.box
    alone = calculator.energy_by_number[box.atoms.numbers].sum()
    assert abs(box.unwrapped - atoms.repeat((2, 1, 1)).positions).max() > 1e-3
    sampled = box.measure(box.system, 50)[0] + alone
    assert sampled == pytest.approx(energy(box.atoms, box.x_n3), abs=2 * near["abs"])


def check_jacobian(model, atoms, near):
    """Goes through the loss and its gradient, for an energy of zero."""
    energy, calculator = Reference(model), model.calculator()
    expected = energy(atoms)
    (frame,) = labelled([atoms], calculator, shift=0.0)
    frame.calc.results["energy"] = 0.0
    objective = Objective(model, [frame], scales={"energy": 1 / len(atoms)})
    problem, values = objective._problem(solve=False), energy.potential.values
    point_bv = problem.space.point(np.array([[values[name] for name in problem.space.names]]))
    gram = problem.normal_equations(point_bv)[0]
    assert gram[0, 0] ** 0.5 == pytest.approx(abs(expected), **near)
    for v, name in enumerate(problem.space.names):
        step = 1e-6 if name.startswith("epsilon") else 1e-4  # which is small, and under a root
        derivative = slope(lambda h, n=name: energy(atoms, **{n: values[n] + h}), step)
        assert abs(gram[0, 1 + v]) == pytest.approx(abs(expected * derivative), 1e-3, 1e-9)


def test_a_kind_without_sums_is_refused_by_name():
    @dataclass(frozen=True)
    class Unfinished(Term):
        kind = "unfinished"

        def renamed(self, parameters, sites):
            return self

    del KINDS["unfinished"]
    with pytest.raises(InputError, match="cannot take a term of the kind unfinished"):
        Model([*CORE, Unfinished()], [])


@pytest.mark.slow
def test_a_basis_of_64_functions_is_fitted_and_stored(tmp_path):
    hidden = Model([Pair(("Ar", "Ar"), "cos(5*r)/r**2", 6.0)], []).calculator()
    frames = [structure().repeat((2, 1, 1)) for _ in range(10)]
    for seed, atoms in enumerate(frames):
        atoms.symbols[:] = "Ar"
        atoms.rattle(0.1, seed=seed)
    frames = labelled(frames, hidden, ("energy", "forces"))
    basis = PairBasis(("Ar", "Ar"), "exp(-((r - 0.5 - index/11)*9)**2)", "c", 64, 6.0)
    model = Model([basis], Parameter.vector("c", 64), offsets=False)
    swarm = ParticleSwarm(Objective(model, frames), rng=0, logfile=None)
    swarm.run()
    swarm.potential.write(tmp_path / "a.json")
    forces = read_potential(tmp_path / "a.json").calculator().get_forces(frames[0])
    assert forces == pytest.approx(frames[0].get_forces(), abs=5e-3)
