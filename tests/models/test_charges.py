"""Charge equilibration, and force matching with it."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.calculator import CalculationFailed
from ase.md.verlet import VelocityVerlet
from ase.neighborlist import neighbor_list
from scipy.integrate import quad
from systems import TABLE, hydrogen_fluoride, labelled, searched, solution

from ase_pso import (
    Bond,
    ChargeEquilibration,
    InputError,
    Model,
    Molecule,
    Objective,
    Pair,
    Parameter,
    ParticleSwarm,
    State,
    liquid_box,
    models,
    random_cluster,
    sample_states,
)
from ase_pso.fitting.jacobian import assembly, fixed
from ase_pso.potential.terms.charges import coulomb_integral
from ase_pso.references.comparison import relative_force_errors
from ase_pso.units import COULOMB

HF = models.published("polarizable-hf-exp6-3n")
H, F = (1, 1.916), (2, 4.277)


def test_the_integrals_and_the_dipole_of_dubois_et_al():
    """The integrals were recomputed with independent code; the paper gives 1.8 D."""
    assert [coulomb_integral(s, s)(0) for s in (H, F)] == pytest.approx(
        [17.2436, 22.3735], abs=5e-5
    )
    between = coulomb_integral(H, F)([0.917, 0.95, 1.5, 2.5])
    assert between == pytest.approx([13.4619, 13.1823, 9.3558, 5.7545], abs=6e-5)
    atoms = Atoms("HF", [[5, 0, 0], [5, 0, 0.917]], calculator=HF.calculator())
    assert atoms.get_charges() == pytest.approx([0.40824, -0.40824], abs=5e-6)
    assert atoms.get_dipole_moment() / units.Debye == pytest.approx([0, 0, -1.798], abs=5e-4)


def test_the_liquid_dipole_is_a_little_lower_with_a_lattice_sum():
    """The paper has 2.5 D here, and the taper is not why ours is lower; see docs/papers.md."""
    (liquid,) = sample_states(HF, [State(liquid_box("(HF)32", 1.3), 500)], 200, rng=1)
    assert liquid.dipole.value / units.Debye == pytest.approx(2.24, abs=0.05)
    summed = models.polarizable("HF", ewald=True).with_parameters(**HF.values)
    tapered_q, summed_q = (abs(p.calculator().get_charges(liquid.atoms)) for p in (HF, summed))
    assert 0.97 < summed_q.mean() / tapered_q.mean() < 1


def test_equal_exponents_give_roothaans_formula():
    table, zeta = coulomb_integral((1, 2.0), (1, 2.0 + 1e-9)), 2.0
    r = table.step * np.arange(1, len(table.values))
    x = zeta * r
    exact = (1 - np.exp(-2 * x) * (1 + 11 * x / 8 + 3 * x**2 / 4 + x**3 / 6)) / r
    assert table.values[1:] == pytest.approx(COULOMB * exact, abs=1e-7)


@pytest.mark.parametrize("n", [3, 5])
def test_the_hardness_of_a_heavy_atom(n):
    def density(r):
        return r ** (2 * n) * np.exp(-6 * r)

    inner = quad(lambda r: 2 * density(r) / r * quad(density, 0, r)[0], 0, 30, epsabs=0)[0]
    expected = COULOMB * inner / quad(density, 0, 30, epsabs=0)[0] ** 2
    assert coulomb_integral((n, 3.0), (n, 3.0))(0) == pytest.approx(expected)


def mixture(**values):
    """Water and LiF, so that two differences in electronegativity meet."""
    chi, zeta = {"H": 0, "O": "a", "Li": 1, "F": "1 + 2*b"}, {"H": 1.9, "O": 4, "Li": 2, "F": 4.5}
    terms = [Molecule("O", "H", 2), Molecule("F", "Li", 1), ChargeEquilibration(chi, zeta, 6.5)]
    terms += [Bond(("O", "H"), "k*(r - 1)**2"), Pair(("F", "O"), "30/r**6", 6)]
    parameters = [Parameter(name, range=(0.5, 5), bounds=(0, None)) for name in "abk"]
    return Model(terms, parameters).with_parameters(**values)


def mixed(seed):
    atoms = solution("F", seed) + Atoms("Li")
    atoms.positions[-1] = atoms.positions[atoms.symbols == "F"][0] - 0.9
    return atoms


@pytest.mark.parametrize("repeat", [1, 3], ids=["dense", "sparse"])
def test_the_charges_solve_the_linear_equations(repeat):
    """The same model from ASE's neighbour list and one dense solve."""
    atoms, model = mixed(0).repeat(repeat), mixture(a=4, b=2, k=0)
    term, size = model.terms.charges, len(atoms)
    shells = [(1 + (s != "H"), term.exponents[s]) for s in atoms.symbols]
    i_p, j_p, r_p = neighbor_list("ijd", atoms, 6.5)
    matrix, owner = np.diag([coulomb_integral(s, s)(0) for s in shells]), np.arange(size)
    for i, j, r in zip(i_p, j_p, r_p, strict=True):
        if r < 1.6 and atoms.symbols[[i, j]].get_chemical_formula() in ("HO", "FLi"):
            owner[j] = owner[i] if atoms.symbols[i] in "OF" else owner[j]
    tables = {(a, b): coulomb_integral(a, b) for a in set(shells) for b in set(shells)}
    t_p = np.where((owner[i_p] == owner[j_p]) & (r_p < 2), 0, r_p / 6.5)
    for (a, b), table in tables.items():
        own = np.array([(shells[i], shells[j]) == (a, b) for i, j in zip(i_p, j_p, strict=True)])
        r, t = r_p[own], t_p[own]
        shielded = np.where(r < table.step * 4000, table(r), COULOMB / r)
        taper = 1 - 35 * t**4 + 84 * t**5 - 70 * t**6 + 20 * t**7
        np.add.at(matrix, (i_p[own], j_p[own]), shielded * taper)
    sums = (owner == np.unique(owner)[:, None]).astype(float)
    chi = np.array([{"H": 0, "O": 4, "Li": 1, "F": 5}[s] for s in atoms.symbols])
    system = np.block([[matrix, sums.T], [sums, np.zeros((len(sums),) * 2)]])
    expected = np.linalg.solve(system, np.append(-chi, np.zeros(len(sums))))[:size]
    assert model.calculator().get_property("charges", atoms) == pytest.approx(expected, abs=1e-4)


def test_energy_is_conserved_and_each_solve_starts_from_the_last():
    atoms = liquid_box("(HF)20", 1.0)
    atoms.calc, energies, iterations = HF.calculator(), [], []
    atoms.get_forces()
    cold = atoms.calc._evaluator.system.charges.numbers[1]
    for _ in VelocityVerlet(atoms, 0.1 * units.fs).irun(1500):
        energies.append(atoms.get_total_energy())
        iterations.append(atoms.calc._evaluator.system.charges.numbers[1])
    assert atoms.get_kinetic_energy() > 1 and np.ptp(energies) < 0.002 * atoms.get_kinetic_energy()
    assert atoms.calc.neighbor_list_builds > 2 and max(iterations[1:]) < cold


def test_an_array_overrules_the_geometry():
    atoms = Atoms(
        "FHFH", [[0, 0, 0], [-1.3, 0, 0], [6.5, 0, 0], [5.5, 0, 0]], cell=[9] * 3, pbc=True
    )
    atoms.calc = HF.calculator()
    with pytest.raises(InputError, match=r"atom 0 .F. has 0 H"):
        atoms.get_charges()
    atoms.set_array("molecule", np.array([7, 7, 3, 3]))
    charges = atoms.get_charges()
    assert charges[0] == -charges[1] and atoms.get_dipole_moment()[0] < 0
    atoms.arrays["molecule"][:] = 7, 3, 3, 7  # which the cache must notice
    with pytest.raises(InputError, match="molecule 7 is broken: atom 3"):
        atoms.get_charges()
    atoms.arrays["molecule"][:] = 7, 7, 7, 3
    with pytest.raises(InputError, match="molecule 7 has 2 F and 1 H"):
        atoms.get_charges()


def test_a_solve_that_diverges_is_named():
    model = models.polarizable_hf(shielded=False).with_parameters(**HF.values)
    atoms = Atoms("FHFH", [[0, 0, 0], [0.95, 0, 0], [1.3, 0, 0], [2.25, 0, 0]])
    atoms.set_array("molecule", np.array([1, 1, 2, 2]))
    with pytest.raises(CalculationFailed, match="charge solve diverges at atom"):
        model.calculator().get_forces(atoms)


@pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")
def test_electronegativities_are_recovered_from_one_solve_for_each_product(monkeypatch):
    truth = {"a": 3.7, "b": 1.4, "k": 2.0}
    properties = ("energy", "forces", "stress")
    frames = labelled(map(mixed, range(6)), mixture(**truth).calculator(), properties)
    solves, check = [], fixed.divergence  # which follows every solve
    monkeypatch.setattr(fixed, "divergence", lambda *own: solves.append(1) or check(*own))
    fit = ParticleSwarm(
        Objective(mixture(), frames, properties), repulsive=False, rng=1, logfile=None
    )
    fit.run()
    assert fit.potential.values == pytest.approx(truth, rel=1e-6) and len(solves) == 3 * 6


def test_a_fixed_term_is_computed_once(monkeypatch):
    model = TABLE["polarizable-hf"][0]
    frames = labelled(map(hydrogen_fluoride, range(4)), model.calculator(), ("forces",))
    known = {n: v for n, v in model.potential().values.items() if not n.endswith("F_F")}
    objective, calls, add = (
        Objective(model.with_parameters(**known), frames, "forces"),
        [],
        assembly.kernels.add_pairs,
    )
    monkeypatch.setattr(assembly.kernels, "add_pairs", lambda *own: calls.append(1) or add(*own))
    assert objective({name: HF.values[name] for name in objective.names}) < 1e-20
    assert len(calls) == 1  # of a bond and three pairs


def test_the_rrms_is_the_papers():
    """Its eqs 3 and 4, written out; and the fit ends at their minimum, not at that of squares."""
    model, rng = TABLE["polarizable-hf"][0], np.random.default_rng(0)
    frames = labelled(map(hydrogen_fluoride, range(5)), model.calculator(), ("forces",))
    for k, atoms in enumerate(frames):
        atoms.calc.results["forces"] += rng.normal(0, 0.02 * 2**k, (8, 3))
    known = {n: v for n, v in model.potential().values.items() if not n.startswith("C6")}
    fits = {}
    for loss in ("rrms", "squared"):
        objective = Objective(model.with_parameters(**known), frames, "forces", loss=loss)
        fits[loss] = ParticleSwarm(objective, repulsive=False, rng=1, logfile=None)
        fits[loss].run()
    fit, shares = fits["rrms"], {"F": [], "H": []}
    for atoms in frames:
        theirs, ours = atoms.get_forces(), fit.potential.calculator().get_forces(atoms)
        for symbol, own in atoms.symbols.indices().items():
            shares[symbol].append(
                np.sqrt(((ours - theirs)[own] ** 2).sum() / (theirs[own] ** 2).sum())
            )
    assert fit.loss == pytest.approx(100 / (2 * 5) * np.sum([shares["F"], shares["H"]]))
    expected = {symbol: 100 * np.mean(own) for symbol, own in shares.items()} | {"all": fit.loss}
    assert relative_force_errors(fit.potential, frames) == pytest.approx(expected)
    best = np.array([fit.potential.values[name] for name in fit.objective.names])
    assert fit.objective(best * rng.normal(1, 0.02, (50, 3))).min() > fit.loss
    assert fit.objective(fits["squared"].potential.values) > 1.001 * fit.loss


def test_the_dimer_has_its_hydrogen_bond():
    best = searched(random_cluster("(HF)2", HF.calculator(), 0), 0, 8).best
    distances = np.sort(best.atoms.get_all_distances()[np.triu_indices(4, 1)])
    assert 1.5 < distances[2] < 2.0 and best.modes in (6, 7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Model([ChargeEquilibration({"H": 0}, {"H": 2})], []), "H is in no Molecule"),
        (lambda: ChargeEquilibration({"H": 0, "F": 1}, {"H": 2}), "F needs both"),
        (lambda: models.polarizable("CH3OH"), "of one kind, such as HF or H2O, not for CH4O"),
        (lambda: HF + HF, "one charge equilibration"),
        (
            lambda: Objective(
                models.polarizable_hf(zeta_H={"fixed": False}),
                labelled([hydrogen_fluoride()], HF.calculator()),
            ),
            "zeta_H is a Slater exponent",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
