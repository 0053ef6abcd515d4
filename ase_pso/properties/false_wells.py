"""False wells and barriers that a cutoff makes between molecules.

The terms on the sites of a molecule may be large and nearly cancel. Each site reaches the cutoff at
another distance of the molecule, and in between they no longer cancel.
"""

import numpy as np

from ase_pso.errors import InputError
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Cutoff, Pair, Term
from ase_pso.potential.terms.collection import Terms
from ase_pso.properties.dimers import approaches
from ase_pso.references.coverage import curve
from ase_pso.units import KCAL_PER_MOL

_HARMLESS = 0.25 * KCAL_PER_MOL  # less than half of kT in a room


def false_well(potential: Potential) -> str | None:
    """Describe the worst well or barrier that the potential would not have without its cutoffs."""
    terms, values = potential.terms.at(potential.values), potential.values
    bound = {label for molecule in terms.molecules for label in molecule.labels()}
    cut = [t for t in terms if isinstance(t, Pair) and t.cutoff and bound & set(t.species)]
    functions = [f._replace(cutoff=None) for term in cut for f in term.functions()]
    ends = [term.cutoff.reach for term in cut if isinstance(term.cutoff, Cutoff)]
    sizes = (
        abs(curve(f, values, np.array([r - 1]))[0]) for f, r in zip(functions, ends, strict=True)
    )
    if 9 * max(sizes, default=0.0) < _HARMLESS:  # which spares most potentials the scan
        return None

    def only_the_pairs(pairs: list[Term]) -> Potential:
        others = [*terms.molecules, *terms.sums.atom_types]
        return Potential("", Terms([*others, *pairs]), potential.parameters)

    with_ends = only_the_pairs([*cut])
    without = only_the_pairs([term.with_cutoff(lambda *_: None) for term in cut])
    calculators = [one.calculator(warn=False) for one in (with_ends, without)]
    r = np.append(np.arange(max(min(ends) - 3, 2.0), max(ends) + 2, 0.1), 1e4)
    worst, text = _HARMLESS, None
    for approach in approaches(with_ends):
        energy, true = (approach.energies(calculator, r) for calculator in calculators)
        # A cutoff may take away from the energy, but neither add to it nor turn its sign.
        excess = energy - energy.clip(true.clip(max=0), true.clip(min=0))
        excess[abs(true) > abs(energy) + abs(excess)] = 0.0
        if abs(excess[k := np.nanargmax(abs(excess))]) > worst:
            worst, what = abs(excess[k]), "well" if excess[k] < 0 else "barrier"
            text = (
                f"the cutoff makes a false {what} of {worst / KCAL_PER_MOL:.2g} kcal/mol at "
                f"{r[k]:.1f} Å for {approach.title}, because the terms on a molecule's sites "
                "cancel only if none is cut off"
            )
    return text


def refuse_false_wells(potential: Potential) -> None:
    if (text := false_well(potential)) is not None:
        raise InputError(
            f"{text}; leave the cutoff out, or take a model whose charges need none, such as "
            "ion-water-coulomb"
        )
