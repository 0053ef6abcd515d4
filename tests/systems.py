"""One table of models, with a structure for each, and ways to make reference data."""

import re
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.cluster import Icosahedron
from molecules import force_field, liquid
from scipy.spatial.transform import Rotation

from ase_pso import (
    Angle,
    Bond,
    BondOrder,
    Cutoff,
    Embedding,
    FreeEnergyBasinHopping,
    Model,
    Molecule,
    OneBody,
    Pair,
    Parameter,
    ThreeBody,
    models,
    random_cluster,
)
from ase_pso.fitting.many_body.equations import smoothness_prior
from ase_pso.potential.terms.many_body import HYPERPARAMETERS, ManyBody
from ase_pso.potential.terms.many_body_basis import Basis

SAMPLES = Path(__file__).parent / "samples"
WATER = np.array([[0, 0, 0], [0.7617, 0, 0.5908], [-0.7617, 0, 0.5908]])
KCAL = 0.04336410390059322


def crystal(symbols="Cu", a=3.6, seed=0, repeat=(2, 2, 1), pbc=True):
    """A strained and rattled fcc cell, far smaller than any cutoff."""
    rng = np.random.default_rng(seed)
    atoms = bulk("Cu", "fcc", a=a).repeat(repeat)
    species = Atoms(symbols).numbers
    atoms.numbers = np.resize(species, len(atoms))
    atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.03, (3, 3))), scale_atoms=True)
    atoms.positions += rng.normal(0, 0.025 * a, (len(atoms), 3))
    atoms.pbc = pbc
    return atoms


def cluster(symbol="Ar", a=5.3, seed=0):
    atoms = Icosahedron(symbol, 2, latticeconstant=a * (0.95 + 0.01 * (seed % 16)))
    atoms.rattle(0.025 * a, seed=seed)
    atoms.cell = np.zeros((3, 3))
    return atoms


def solution(ion="I", seed=0, pbc=True, waters=3):
    """An ion and bent-out-of-shape waters in shuffled order, wrapped so that some are split."""
    rng = np.random.default_rng(seed)
    centres = np.array([[3.4, 0, 0], [0, 3.5, 0.2], [0.1, 0, 3.6], [3.2, 3.3, 3.1]])[:waters]
    atoms = Atoms(ion or "", cell=[[7, 0.3, 0], [0, 7.2, 0.4], [0.2, 0, 7.4]], pbc=pbc)
    for centre in centres:
        atoms += Atoms("OH2", Rotation.random(random_state=rng).apply(WATER) + centre)
    atoms.positions += rng.normal(0, 0.03, (len(atoms), 3))
    atoms.wrap()
    return atoms[rng.permutation(len(atoms))]


def started(model, **values):
    """The model with values that a fit may change."""
    return model.with_parameters(**{name: {"value": value} for name, value in values.items()})


def varied(model, **typical):
    """The model started with each free parameter up to 3% from the typical value of its kind."""
    rng, species = np.random.default_rng(0), "|".join(model.species)
    stems = {n: re.sub(f"(_({species}))+$", "", n) for n, p in model.parameters.items() if p.free}
    return started(model, **{n: typical[s] * rng.uniform(0.97, 1.03) for n, s in stems.items()})


def diamond(symbols="Si", a=5.43, seed=0):
    atoms = crystal(symbols, a, seed, (1, 1, 1))
    atoms += Atoms(atoms.numbers, atoms.positions + atoms.cell.sum(axis=0) / 4)
    atoms = atoms.repeat((2, 2, 1))
    atoms.numbers = np.resize(Atoms(symbols).numbers, len(atoms))
    atoms.rattle(0.02 * a, seed=seed)
    return atoms


def flexible_water():
    terms = [
        Molecule("O", "H", 2),
        Bond(("O", "H"), "k*(r - re)**2"),
        Angle(("O", "H"), "bend*(theta - rest)**2 + 0.5*(r1 - re)*(r2 - 1)"),
        *(
            Pair(pair, formula, 6.0)
            for pair, formula in {
                ("O", "O"): "27000/r**12 - 27/r**6 + 4*qq/r",
                ("O", "H"): "30/r**12 - 2*qq/r",
                ("H", "H"): "qq/r",
                ("I", "O"): "2e5/r**12",
                ("I", "H"): "1000/r**12 - 1/r",
            }.items()
        ),
    ]
    return Model(terms, _parameters(k=23.0, re=1.0, bend=1.6, rest=1.97, qq=2.4))


def _polarizable_water():
    model = models.polarizable("H2O", cutoff=6)
    return varied(model, k=45, re=1, dchi=4, k_theta=4, theta0=1.9, lam=60, alpha=3.5, C6=-1.5)


def hydrogen_fluoride(seed=0):
    """Four molecules in a skewed cell, shuffled, and wrapped so that some are split."""
    rng, atoms = np.random.default_rng(seed), crystal("F", 4.9, seed)
    bonds = Rotation.random(4, random_state=rng).apply([0, 0, 0.95])
    atoms += Atoms("H4", atoms.positions + bonds)
    atoms.wrap()
    return atoms[rng.permutation(8)]


def _own_angles():
    """Forms that are no products, unlike in their arms, with a fitted taper and a shift."""
    terms = [
        ThreeBody(("Si", "C", "C"), "A*cos(3*theta)/(r1 + 2*r2)**p", Cutoff("2*R", width=0.8)),
        ThreeBody(("C", "Si", "C"), "exp(-p*r1*cos_theta/r2)", Cutoff(3.6, "shift")),
        BondOrder(
            ("C", "Si"), "A*zeta**2/r - log(p + zeta*r)", {"Si": "w*(1 + cos_theta)/r2"}, 4.0
        ),
        OneBody("C", "A*p"),
    ]
    return Model(terms, _parameters(A=2.0, p=1.3, R=1.7, w=0.4))


def _ion(model):
    values = {"z": 0.25} if "z" in model.parameters else {}
    rows = {
        "H": (80, 2.1, -150, 210, 1.4, 0.7, 3, 7),
        "O": (990, 3.1, 380, 460, 4.5, 0.1, 4, 9),
        "G": (620, 3.0, 350, 20, 1.8, 0.3, 3, 8),
    }
    for site, row in rows.items():
        if f"A_{site}" in model.parameters:
            values |= {f"{name}_{site}": v for name, v in zip("ABCDcdmn", row, strict=True)}
    return started(model, **values)


def _alloy():
    values = {"C_Ag": 144.0, "C_Cu": 39.0}
    for pair, row in {
        "Ag_Ag": (0.0025, 12, 6),
        "Ag_Cu": (0.006, 10, 5),
        "Cu_Cu": (0.012, 9, 7),
    }.items():
        values |= {f"{n}_{pair}": v for n, v in zip(("epsilon", "n", "m"), row, strict=True)}
    return started(models.sutton_chen("CuAg"), **values)


def _parameters(**values):
    return [Parameter(name, v, range=(0.5 * v, 1.5 * v)) for name, v in values.items()]


def _own_eam():
    """Two embeddings on one element, a density that goes one way, a tie, and a fixed part."""
    terms = [
        Pair(("Cu", "Ag"), "A*exp(-p*(r/2.6 - 1)) + 0.01*erfc(r/4)*cos(k*r)", Cutoff(5, "shift")),
        Embedding("Cu", "-xi*rho**q + 0.001*rho**2", {"Cu": "exp(-k*r)", "Ag": "w/r**2"}, 5.5),
        Embedding(
            "Cu", "rho*log(rho)*tanh(k)", {"Ag": "max(4.5 - r, 0)**4"}, Cutoff(4.5, "truncate")
        ),
    ]
    values = _parameters(A=0.2, p=9.0, k=0.8, xi=1.3, q=0.6)
    return Model(terms, [*values, Parameter("w", tie="k**2 + q")])


def _two_ghosts():
    """Ghosts at both ends of a pair, against their own element, and at a derived distance."""
    terms = [
        Molecule("O", "H", 2, {"M": "z", "Lp": "-z/2 - y**2"}),
        *(
            Pair(pair, formula, 5.0)
            for pair, formula in {
                ("M", "M"): "q*exp(-b*r)/r",
                ("M", "Lp"): "0.3*q/(r + z)",
                ("H", "M"): "-w/r",
                ("Lp", "O"): "exp(-b*r)",
                ("O", "O"): "100*w/r**6",
                ("I", "Lp"): "w/r**2",
            }.items()
        ),
    ]
    return Model(terms, _parameters(z=0.2, y=0.4, q=4.0, b=0.7, w=1.5))


def random_many_body(species, shortest, cutoffs=(5.5, 4.2), embeddings=3, size=0.02):
    """A many-body model with random coefficients, which need no fit."""
    rng, count = np.random.default_rng(0), len(species)
    shortest_ss = shortest + 0.05 * np.add.outer(*[np.arange(count)] * 2)
    weights = rng.normal(0, 0.4, (count, 2 * count * 4 + 5 + 2, embeddings))
    basis = Basis(species, shortest_ss, *cutoffs, 4.0, np.full((count, 2), 4.0), 8, 4, 5, weights)
    smooth_c = smoothness_prior(basis)[1 + count :].clip(max=400) ** -0.5
    coefficients = size * smooth_c * rng.normal(size=basis.size)
    for places in basis.places:
        coefficients[places.embedding_qb[:, 0]] = -100 * size  # which binds the atoms
        coefficients[places.amplitude_k] *= 100
    values = zip(HYPERPARAMETERS, (*cutoffs, 4.0, 1e-6), strict=True)
    parameters = [Parameter(name, value, fixed=True) for name, value in values]
    return Model([ManyBody(species, 3, basis, coefficients)], parameters, name="many-body")


SPLINES = {"W": 0.5, "c0": -0.5, "c1": -0.3, "c2": 0.1, "c3": 0.02, "beta": 4, "d0": -1, "d1": 1}
EMBEDDING = {"A": 3, "Q": 0.3, "g0": 0.2, "g1": -0.4, "f0": 0.3, "f1": 0.1}
# name: (model whose parameters have values, seed -> periodic structure)
TABLE = {
    "lennard-jones": (
        started(models.lennard_jones("Cu", cutoff=6), epsilon=0.2, sigma=2.3),
        lambda seed: crystal(seed=seed),
    ),
    "morse": (
        started(models.morse("Cu", cutoff=6), D=0.3, alpha=1.4, re=2.8),
        lambda seed: crystal(seed=seed),
    ),
    "buckingham": (
        started(models.buckingham("Cu", cutoff=6), A=6000, b=0.26, C=140),
        lambda seed: crystal(seed=seed),
    ),
    "moldy-generic": (
        started(models.moldy_generic("Cu", cutoff=6), A=9000, B=4, C=4000, D=8, E=-80, F=1500),
        lambda seed: crystal(seed=seed),
    ),
    "sutton-chen": (
        started(models.sutton_chen("Cu"), epsilon=0.0124, n=8.7, m=5.6, C=39.4),
        lambda seed: crystal(seed=seed),
    ),
    "sutton-chen alloy": (_alloy(), lambda seed: crystal("CuAgCu", 3.8, seed)),
    "ion-water": (_ion(models.ion_water("I", cutoff=6)), lambda seed: solution(seed=seed)),
    "ion-water-3site": (
        _ion(models.ion_water_3site("I", cutoff=6)),
        lambda seed: solution(seed=seed),
    ),
    "mie": (
        started(models.mie("Cu", cutoff=6), epsilon=0.2, sigma=2.3, n=11, m=5.5),
        lambda seed: crystal(seed=seed),
    ),
    "born-mayer-huggins": (
        started(models.born_mayer_huggins("Cu", cutoff=6), A=0.3, b=0.3, C=90, D=-40),
        lambda seed: crystal(seed=seed),
    ),
    "fixed-charges": (
        started(models.fixed_charges("MgF2", cutoff=7), q_Mg=1.4),
        lambda seed: crystal("MgFF", 3.6, seed, (3, 1, 1)),
    ),
    "ewald": (
        started(models.ewald("MgF2", accuracy=1e-12), q_Mg=1.4),
        lambda seed: crystal("MgFF", 3.6, seed, (3, 1, 1)),
    ),
    "flexible-water": (
        models.flexible_water(cutoff=6, accuracy=1e-12).starting_from(models.published("spc-fw")),
        lambda seed: solution(seed=seed, waters=4, ion=None),
    ),
    "force-field": (
        force_field("HCOOH", "H2O", cutoff=6, accuracy=1e-9),
        lambda seed: liquid("(HCOOH)2(H2O)2", 0.5, seed, skew=0.03),
    ),
    "gupta": (
        varied(models.gupta("CuAg"), A=0.09, xi=1.2, p=10.9, q=2.5),
        lambda seed: crystal("CuAgCu", 3.8, seed),
    ),
    "finnis-sinclair": (
        varied(models.finnis_sinclair("WMo"), c=3.25, d=4.4, c0=47, c1=-33.7, c2=6.25, A=1.9),
        lambda seed: crystal("WMo", 4.0, seed),
    ),
    "spline-eam": (
        varied(models.spline_eam("Cu", knots=4, smoothing=0), **SPLINES, **EMBEDDING),
        lambda seed: crystal(seed=seed),
    ),
    "adp": (
        varied(
            models.adp("CuAg", knots=4, smoothing=0),
            **SPLINES | EMBEDDING,
            **{"u0": 0.3, "u1": -0.5, "u2": 0.4, "w0": 0.2, "w1": 0.6, "w2": -0.8},
        ),
        lambda seed: crystal("CuAgCu", 3.8, seed),
    ),
    "spline-meam": (
        varied(
            models.spline_meam("CuAg", knots=4, smoothing=0),
            **SPLINES | {"gamma": 3, "h": -2, "U0": -2, "U1": -1, "U2": 0.6, "U3": 0.8},
            **{f"g{k}": 0.3 * np.cos(2 * k) for k in range(6)},
        ),
        lambda seed: crystal("CuAgCu", 3.8, seed),
    ),
    "many-body": (
        random_many_body(("Ag", "Cu"), 2.1),
        lambda seed: crystal("CuAgCu", 3.8, seed),
    ),
    "stillinger-weber": (
        varied(
            models.stillinger_weber("SiGe"),
            **{
                "sigma": 2.1,
                "a": 1.8,
                "A": 7,
                "B": 0.6,
                "p": 4,
                "gamma": 1.2,
                "lam": 21,
                "cos_theta0": -0.33,
            },
        ),
        lambda seed: diamond("SiGeSi", 5.3, seed),
    ),
    "tersoff": (
        varied(
            models.tersoff("SiGe"),
            **{"A": 3200, "B": 95, "lambda1": 3.2, "lambda2": 1.3, "R": 3.1, "D": 0.7},
            **{"beta": 0.34, "n": 2.3, "c": 4.8, "d": 2.0, "h": -0.2, "lambda3": 1.3},
        ),
        lambda seed: diamond("SiGeSi", 5.3, seed),
    ),
    "vashishta": (
        varied(
            models.vashishta("SiC", C_Si_C_C=5, C_C_Si_Si=3),
            **{
                "Z": 1.2,
                "H": 400,
                "eta": 9,
                "D": 7,
                "W": 60,
                "gamma": 1,
                "r3": 3.2,
                "B": 9,
                "cos_theta0": -0.33,
            },
        ),
        lambda seed: diamond("SiC", 4.4, seed),
    ),
    "zbl": (
        models.with_zbl(started(models.gupta("Cu"), A=0.09, xi=1.2, p=10.9, q=2.5), 1.5, 2.7),
        lambda seed: crystal(seed=seed),
    ),
    "flexible water": (flexible_water(), lambda seed: solution(seed=seed)),
    "polarizable": (_polarizable_water(), lambda seed: solution(seed=seed, waters=4, ion=None)),
    "polarizable-hf": (
        models.polarizable_hf(cutoff=7).starting_from(models.published("polarizable-hf-exp6-3n")),
        hydrogen_fluoride,
    ),
    "own angles": (_own_angles(), lambda seed: diamond("SiC", 4.6, seed)),
    "own embedding": (_own_eam(), lambda seed: crystal("CuAg", 3.8, seed)),
    "two ghosts": (_two_ghosts(), lambda seed: solution(seed=seed)),
}


def labelled(structures, calculator, properties=("energy",), shift=0.0):
    """Copies of the structures with the calculator's results; ``shift`` is added for each atom."""
    frames = []
    for structure in structures:
        atoms = structure.copy()
        results = {name: calculator.get_property(name, atoms) for name in properties}
        if "energy" in results:
            results["energy"] += shift * len(atoms)
        atoms.calc = SinglePointCalculator(atoms, **results)
        frames.append(atoms)
    return frames


def argon(epsilon=0.0103, sigma=3.4):
    return started(
        models.lennard_jones("Ar", cutoff=Cutoff(8, "shift")), epsilon=epsilon, sigma=sigma
    )


def reduced_lj(size, seed=0):
    """A random Lennard-Jones cluster with ε = σ = m = 1."""
    calculator = models.lennard_jones("Ar", epsilon=1.0, sigma=1.0).calculator()
    atoms = random_cluster(f"Ar{size}", calculator, seed)
    atoms.set_masses(np.ones(size))
    return atoms


def searched(atoms, temperature_K, steps, **options):
    search = FreeEnergyBasinHopping(atoms, temperature_K, **{"rng": 1, "logfile": None} | options)
    search.run(steps)
    return search


def summary(search):
    """All that two runs must share to be the same."""
    minima = [(m.free_energy, m.step, m.point_group, m.positions.tolist()) for m in search.minima]
    return minima, search.counts, search.current.energy, search.step_size


def mixture(seed=0, pbc=True):
    """Two molecules each of water, methane and nitrogen, and two argon atoms, in a small box."""
    rng, atoms = np.random.default_rng(seed), Atoms(cell=[7.4, 7.6, 7.8], pbc=pbc)
    for name, corner in zip(["H2O", "CH4", "N2", "Ar"] * 2, np.ndindex(2, 2, 2), strict=True):
        part = Atoms(name) if name == "Ar" else molecule(name)
        part.euler_rotate(*rng.uniform(0, 180, 3))
        atoms += Atoms(part.numbers, part.positions + 3.7 * np.array(corner))
    atoms.rattle(0.03, seed=seed)
    return atoms


def mixture_model():
    """Water has atom types, while methane and nitrogen go by their elements."""
    terms = [
        Molecule("O", "H", 2, types=("OW", "HW")),
        Molecule("C", "H", 4),
        Molecule("N", "N", 1),
    ]
    for ends, length in ((("OW", "HW"), 0.97), (("C", "H"), 1.09), (("N", "N"), 1.1)):
        terms.append(Bond(ends, f"k*(r - {length})**2"))
    terms += [Angle(ends, "2*(cos_theta + 0.3)**2") for ends in (("OW", "HW"), ("C", "H"))]
    for pair in combinations_with_replacement(("OW", "HW", "C", "H", "N", "Ar"), 2):
        terms.append(Pair(pair, "e*((2.5/r)**8 - (2.5/r)**4)", 5.0))
    return Model(terms, [Parameter("k", 20.0, fixed=True), Parameter("e", 0.01, fixed=True)])
