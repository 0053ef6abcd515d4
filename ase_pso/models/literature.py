"""Parameter sets from the literature."""

from collections.abc import Callable

from ase_pso.errors import unknown
from ase_pso.models import water
from ase_pso.models.covalent import stillinger_weber
from ase_pso.models.embedded import sutton_chen
from ase_pso.models.hydration import ion_water, ion_water_3site
from ase_pso.models.liquids import polarizable_hf
from ase_pso.potential.model import Model, as_potential
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Cutoff
from ase_pso.units import KCAL_PER_MOL

Row = tuple[float, ...]
_BHANDARI = "Bhandari et al., J. Chem. Theory Comput. 14, 1321 (2018)"
_DUBOIS = "Dubois, Bourasseau and Maillet, Mol. Phys. 105, 125 (2007)"
_LIKE_PAIRS = {"lam_F_F": 807026.46, "alpha_F_F": 6.52, "C6_F_F": -6.069}
_LIKE_PAIRS |= {"lam_H_H": -896.63, "alpha_H_H": 3.95, "C6_H_H": -26.943}


def _iodide(z: float | None, **rows: Row) -> Model:
    """Each row is A, B, C, D, c, d, m, n in kcal/mol and Å."""
    values = {
        f"{name}_{site}": value * (KCAL_PER_MOL if name in "ACD" else 1)
        for site, row in rows.items()
        for name, value in zip("ABCDcdmn", row, strict=True)
    }
    return (
        ion_water_3site("I").with_parameters(**values)
        if z is None
        else (ion_water("I").with_parameters(z=z, **values))
    )


# Where an amplitude is zero, its shift and exponent are placeholders.
SETS: dict[str, tuple[str, Callable[[], Model | Potential]]] = {
    "iodide-water": (
        f"{_BHANDARI}, Table 6, with the virtual site",
        lambda: _iodide(
            0.28422,
            H=(4674.5, 2.9220, -15086.8, 0, 3.6184, 0, 3, 6),
            O=(26810, 2.9712, 0, 1.93e-4, 0, 2.1999, 9, 14),
            G=(7990.2, 2.7378, 32643.1, 0, 3.8974, 0, 3, 8),
        ),
    ),
    "iodide-water-short": (
        f"{_BHANDARI}, Table 7, the short fit",
        lambda: _iodide(
            0.24992,
            H=(1908.7, 2.1256, -3593.3, 4825.1, 1.4326, 0.67597, 3, 7),
            O=(22975, 3.1460, 8857.8, 10626, 4.4901, 0.088909, 4, 9),
            G=(14266, 3.0477, 8072.6, 0, 1.8325, 0, 3, 6),
        ),
    ),
    "iodide-water-3site": (
        f"{_BHANDARI}, Table 6, without the virtual site",
        lambda: _iodide(
            None,
            H=(12430.74, 3.5838, -5312.91, 0, 3.1074, 0, 3, 6),
            O=(4677.26, 2.1062, 14468.46, 8965.55, 4.1427, 0, 3, 8),
        ),
    ),
    "sutton-chen-copper": (
        "Sutton and Chen, Phil. Mag. Lett. 61, 139 (1990); the taper from 5 to 6 Å is ours",
        lambda: sutton_chen("Cu", epsilon=0.012382, a=3.61, n=9, m=6, C=39.432),
    ),
    "sutton-chen-copper-gonzalez-davis": (
        "González and Davis, Comput. Phys. Commun. 185, 3090 (2014), for a lattice held at 3.61 Å; "
        "the taper from 4.2 to 7.2 Å is ours",
        lambda: sutton_chen(
            "Cu",
            cutoff=Cutoff(7.2, width=3),
            epsilon=0.0846903,
            a=3.34385,
            n=5.93853,
            m=2.13419,
            C=32.2332,
        ),
    ),
    "stillinger-weber-silicon": (
        "Stillinger and Weber, Phys. Rev. B 31, 5262 (1985)",
        lambda: stillinger_weber(
            "Si",
            sigma=2.0951,
            a=1.8,
            A=7.049556277,
            B=0.6022245584,
            p=4,
            lam=21,
            gamma=1.2,
            cos_theta0=-1 / 3,
        ),
    ),
    "polarizable-hf-exp6-2": (
        f"{_DUBOIS}, Table I, from force matching",
        lambda: polarizable_hf(sphere=True).with_parameters(**_LIKE_PAIRS),
    ),
    "polarizable-hf-exp6-3n": (
        f"{_DUBOIS}, Tables I and II, refined",
        lambda: polarizable_hf(lam_F_H=1506057, alpha_F_H=19.02, C6_F_H=-1.07).with_parameters(
            **_LIKE_PAIRS
        ),
    ),
    "tip4p": (water.SOURCE, water.tip4p),
    "spce": ("Berendsen, Grigera and Straatsma, J. Phys. Chem. 91, 6269 (1987)", water.spce),
    "spc-fw": ("Wu, Tepper and Voth, J. Chem. Phys. 124, 024503 (2006)", water.spc_fw),
}


def published(name: str) -> Potential:
    """Return a published potential by name. ``ase-pso models`` lists them."""
    if name not in SETS:
        raise unknown("published potential", name, SETS)
    source, make = SETS[name]
    made = make()
    return as_potential(made).with_provenance(source=source)
