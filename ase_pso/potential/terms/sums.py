"""Adding two sets of terms and parameters."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import count

from ase_pso.errors import InputError
from ase_pso.potential.parameters import Parameters, margin
from ase_pso.potential.terms.collection import Terms, group_of
from ase_pso.potential.terms.molecule import Molecule
from ase_pso.potential.terms.term import Term, rewritten


def _fresh(names: Iterable[str], taken: Iterable[str]) -> dict[str, str]:
    """Return a new name, such as sigma_2, for each of ``names`` that is taken."""
    names, clashing = list(names), set(taken)
    used = clashing | set(names)
    return {
        name: next(new for k in count(2) if (new := f"{name}_{k}") not in used)
        for name in names
        if name in clashing
    }


def added(
    first: tuple[Terms, Parameters], second: tuple[Terms, Parameters]
) -> tuple[Terms, Parameters]:
    """Return the sum. Parameters and virtual sites of the second are renamed where they clash."""
    names, sites = _fresh(second[1], first[1]), _fresh(second[0].hosts, first[0].hosts)
    terms: list[Term] = list(first[0])
    for term in (term.renamed(names, sites) for term in second[0]):
        twins = [
            m for m in first[0].molecules if isinstance(term, Molecule) and m.centre == term.centre
        ]
        if twins and isinstance(term, Molecule):
            if (twins[0].ligand, twins[0].count) != (term.ligand, term.count):
                raise InputError(f"{term.centre} is the centre of different molecules in the two")
            terms[terms.index(twins[0])] = replace(
                term,
                sites={**twins[0].sites, **term.sites},
                radius=max(term.radius, twins[0].radius),
                shape=term.shape or twins[0].shape,
            )
        else:
            terms.append(term)
    total = Terms(terms)
    for part in (first[0], second[0]):
        for molecule in total.molecules:
            declared = any(own.centre == molecule.centre for own in part.molecules)
            inside = {
                group_of((molecule.ligand, other)) for other in (molecule.centre, molecule.ligand)
            }
            if not declared and inside & part.reach.keys():
                raise InputError(
                    f"one part has terms inside the {molecule.centre}–{molecule.ligand} molecules "
                    "of the other, which the sum would drop"
                )
    parameters = [
        replace(p, name=names.get(name, name), tie=p.tie and rewritten(p.tie, names))
        for name, p in second[1].items()
    ]
    constraints = [
        f"{margin(text).rename(names)} >= 0" if names.keys() & set(margin(text).names) else text
        for text in second[1].constraints
    ]
    penalties = [rewritten(text, names) for text in second[1].penalties]
    return total, first[1].extended(parameters, constraints, penalties)
