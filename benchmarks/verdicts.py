"""The verdict of validate on published potentials, and on copies that are spoiled on purpose.

No sound potential may be called unsafe, and no spoiled one may pass. Every spoiled one is made from
a potential that does pass, so its verdict is due to the change alone.
"""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

from common import main, timed
from peers.lammps_runs import potential_file

from ase_pso import (
    Cutoff,
    Embedding,
    Model,
    Pair,
    Potential,
    ThreeBody,
    models,
    read_potential,
    validate,
)

Maker = Callable[[], Model | Potential]


def of_lammps(name: str) -> Model:
    """Return a potential of the LAMMPS distribution, with the elements that follow an @."""
    return Model.from_potential(read_potential(potential_file(name)))


def published(name: str) -> Model:
    return Model.from_potential(models.published(name))


def rock_salt(charge: float = 1.0, hardness: float = 1.0) -> Model:
    """Return NaCl in the form of Fumi and Tosi, without their dispersion."""
    amplitudes = {("Cl", "Na"): 1256, ("Cl", "Cl"): 3485, ("Na", "Na"): 424}
    pairs = [Pair(pair, f"{hardness * a}*exp(-r/0.317)", 9) for pair, a in amplitudes.items()]
    return Model(pairs, []) + models.fixed_charges("NaCl", q_Na=charge)


# BNC.tersoff and TiO.meam.spline are left out: in them, two atoms of B, N or O do collapse.
_FILES = """
    Ag_u3.eam Al_jnp.eam Au_u3.eam Cu_u3.eam Cu_u6.eam Cu_smf7.eam Ni_u3.eam Ni_smf7.eam Pd_u3.eam
    Pt_u3.eam Al_zhou.eam.alloy Cu_zhou.eam.alloy W_zhou.eam.alloy Cu_mishin1.eam.alloy
    CuNi.eam.alloy CoAl.eam.alloy CuTa.eam.alloy AlCu.eam.alloy NiAlH_jea.eam.alloy Al_mm.eam.fs
    Fe_mm.eam.fs Mg_mm.eam.fs Zr_mm.eam.fs CuZr_mm.eam.fs AlFe_mm.eam.fs VFe_mm.eam.fs FeP_mm.eam.fs
    Ni.adp AlCu.adp Ti.meam.spline Si_1.meam.spline Si_2.meam.spline Si.sw GaN.sw
    CdTe.sw Si.tersoff Ge.tersoff GaN.tersoff SiC.tersoff SiC_Erhart-Albe.tersoff SiC.tersoff.zbl
    SiC.vashishta InP.vashishta SiO.1990.vashishta
"""
_SETS = ("sutton-chen-copper", "tip4p", "spce", "spc-fw", "iodide-water", "polarizable-hf-exp6-2")
SOUND: dict[str, Maker] = {
    **{name: partial(of_lammps, name) for name in _FILES.split()},
    **{name: partial(published, name) for name in _SETS},
    "NaCl": rock_salt,
}


def copper(**scales: float) -> Model:
    """Return Mishin's copper with factors on its pair (A), embedding (B) and density (C)."""
    return of_lammps("Cu_mishin1.eam.alloy").with_parameters(**scales)


def copper_plus(formula: str, cutoff: Cutoff | float = 6.0) -> Model:
    return copper() + Model([Pair(("Cu", "Cu"), formula, cutoff)], [])


def copper_embedded(formula: str) -> Model:
    return copper() + Model([Embedding("Cu", formula, {"Cu": "(2.55/r)**4"}, 6)], [])


def silicon(**values: float) -> Model:
    return of_lammps("Si.sw").with_parameters(**values)


def sutton_chen(symbol: str = "Cu", **changes: float) -> Model:
    values = models.published("sutton-chen-copper").values | changes
    return models.sutton_chen(symbol, cutoff=1.66 * values["a"], **values)


def water(**values: float) -> Model:
    return models.flexible_water().with_parameters(**models.published("spc-fw").values | values)


def water_plus(formula: str) -> Model:
    return water() + Model([Pair(("O", "O"), formula, 10.0)], [])


_BENDING = "2*((cos_theta**2 - 0.25)*cos_theta*(1 + cos_theta))**2"  # zero in fcc
SPOILED: dict[str, Maker] = {
    "a hole at short range": lambda: copper_plus("-2000/r**10"),
    "a false minimum inside the wall": lambda: copper_plus("-30*exp(-((r - 1.45)/0.35)**2)"),
    "a false well beyond the bond": lambda: copper_plus("-0.3*exp(-((r - 5.4)/0.15)**2)"),
    "a repulsive tail": lambda: copper_plus("0.2*exp(-((r - 6.0)/0.8)**2)", 9.0),
    "ripples in the pair function": lambda: copper_plus("0.01*sin(14*r)"),
    "noise between the shells": lambda: copper_plus("0.02*exp(-((r - 3.05)/0.03)**2)*sin(150*r)"),
    "a jump at the cutoff": lambda: copper_plus("-0.02", Cutoff(4.0, "truncate")),
    "a collapse under pressure": lambda: copper_embedded("-3*max(rho - 20, 0)**2"),
    "a free atom 2 eV too high": lambda: copper_embedded("-2*(1 - exp(-rho))"),
    "energies in kcal/mol": lambda: copper(A=23.06, B=23.06),
    "energies in Ry": lambda: copper(A=1 / 13.6, B=1 / 13.6),
    "energies halved": lambda: copper(A=0.5, B=0.5),
    "a pair function counted twice": lambda: copper(A=2.0),
    "no embedding": lambda: copper(B=0.0),
    "a density scaled wrongly": lambda: copper(C=1.5),
    "twice as stiff in shear": lambda: (
        copper() + Model([ThreeBody(("Cu",) * 3, _BENDING, 3.2)], [])
    ),
    "lengths in bohr": lambda: sutton_chen(a=3.61 / 0.529),
    "a lattice 5% too wide": lambda: sutton_chen(a=3.79),
    "too steep a repulsion": lambda: sutton_chen(n=14, m=8, C=34.408, epsilon=0.021),
    "copper's values for silver": lambda: sutton_chen("Ag"),
    "an fcc form for iron": lambda: sutton_chen("Fe", epsilon=0.0155),
    "a cross term 3 times too strong": lambda: of_lammps("CoAl.eam.alloy").with_parameters(
        A_Al_Co=3.0
    ),
    "a cross term left out": lambda: of_lammps("CoAl.eam.alloy").with_parameters(A_Al_Co=0.0),
    "too weak a three-body term": lambda: silicon(lam=7.0),
    "the wrong sign of cos θ₀": lambda: silicon(cos_theta0=1 / 3),
    "two digits swapped": lambda: of_lammps("SiC_Erhart-Albe.tersoff").with_parameters(
        B_C_Si=252.189481, B_Si_C=252.189481, A_C_Si=1797.36144
    ),
    "ions with double charges": lambda: rock_salt(charge=2.0),
    "ions that barely repel": lambda: rock_salt(hardness=0.1),
    "water with half its charges": lambda: water(q_H=0.205),
    "water with too large charges": lambda: water(q_H=0.55),
    "water that is nearly straight": lambda: water(theta0=2.4),
    "water with long bonds": lambda: water(re=1.2),
    "water that is too large": lambda: water(sigma=3.8),
    "water with C₆ of the wrong sign": lambda: water_plus("80/r**6"),
    "water with a false well": lambda: water_plus("-0.08*exp(-((r - 7.5)/0.4)**2)"),
}


def _judge(makers: Mapping[str, Maker], wrong: str) -> None:
    levels: Counter[str] = Counter()
    for name, make in makers.items():
        seconds, found = timed(validate, make())
        levels[found.level] += 1
        first = next((text for level, text in found.findings if level == found.level), "")
        print(f"{name:34}{found.level:9}{seconds:5.1f} s  {first}", flush=True)
    print(f"Of {len(makers)}: {', '.join(f'{n} {level}' for level, n in levels.items())}")
    if levels[wrong]:
        raise SystemExit(f"The verdict {wrong!r} is wrong for {levels[wrong]} of them.")


def sound(_: Namespace) -> None:
    _judge(SOUND, "unsafe")


def spoiled(_: Namespace) -> None:
    _judge(SPOILED, "passed")


if __name__ == "__main__":
    main(__doc__, {"sound": sound, "spoiled": spoiled})
