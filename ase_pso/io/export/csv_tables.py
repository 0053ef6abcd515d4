"""The functions of a potential as CSV."""

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.io.export.tabulating import greatest_density, inner_distance, tabulated
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.collection import group_of
from ase_pso.potential.terms.function import BONDED, Function
from ase_pso.properties.false_wells import refuse_false_wells

_STEP, _FURTHEST = 0.005, 15.0  # Å


def _text(header: str, *columns: Floats) -> str:
    rows = (",".join(f"{x + 0.0:.12g}" for x in row) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def csv_tables(potential: Potential) -> dict[str, str]:
    """Return by file name the sum of the pair terms of each two species, and each F and ψ."""
    refuse_false_wells(potential)
    terms, values, files = potential.terms.at(potential.values), potential.values, {}

    def grid(functions: list[Function]) -> Floats:
        end = max(f.cutoff.reach if f.cutoff else _FURTHEST for f in functions)
        return np.append(np.arange(inner_distance(potential), end - 1e-9, _STEP), end)

    pairs: dict[tuple[str, str], list[Function]] = {}
    for function in terms.sums.of_pairs:
        if not function.labels[1].startswith(BONDED):
            pairs.setdefault(group_of(function.labels), []).append(function)
    for group, functions in pairs.items():
        r = grid(functions)
        energy, slope = np.sum([tabulated(function, values, r) for function in functions], axis=0)
        name = f"pair_{'-'.join(group)}.csv"
        files[name] = _text("r (Å),energy (eV),force (eV/Å)", r, energy, -slope)
    for embedding, densities in terms.sums.embeddings:
        (element,) = embedding.labels
        again = sum(name.startswith(f"embedding_{element}") for name in files)
        ending = f"_{again + 1}.csv" if again else ".csv"
        rho = np.linspace(0, greatest_density(potential, densities), 2001)
        energy = tabulated(embedding, values, rho)[0]
        files[f"embedding_{element}{ending}"] = _text("rho,energy (eV)", rho, energy)
        for function in densities:
            r, name = grid([function]), f"density_at_{'_from_'.join(function.labels)}{ending}"
            files[name] = _text("r (Å),density", r, tabulated(function, values, r)[0])
    if not files:
        raise InputError("the potential has no pair terms or embeddings to tabulate")
    return files
