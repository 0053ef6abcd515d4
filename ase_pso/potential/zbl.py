"""The screened nuclear repulsion of Ziegler, Biersack and Littmark."""

from ase.data import atomic_numbers

from ase_pso.units import COULOMB

_SCREENING = ((0.18175, 3.19980), (0.50986, 0.94229), (0.28022, 0.40290), (0.02817, 0.20162))


def zbl_formula(first: str, second: str) -> str:
    a, b = atomic_numbers[first], atomic_numbers[second]
    length = 0.46850 / (a**0.23 + b**0.23)
    screening = " + ".join(f"{c}*exp({-d / length!r}*r)" for c, d in _SCREENING)
    return f"{COULOMB * a * b!r}/r*({screening})"
