"""The addition of two models or potentials, which merges their terms and parameters."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import count

from ase_pso.errors import InputError
from ase_pso.potential.parameters import Parameters, margin
from ase_pso.potential.terms.collection import Terms, group_of
from ase_pso.potential.terms.ewald import Ewald
from ase_pso.potential.terms.term import SumList, Term, rewritten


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
        if isinstance(term, Ewald) and first[0].ewald is not None:
            terms[terms.index(first[0].ewald)] = first[0].ewald.joined(term)
            continue
        declared = SumList([term]).molecules
        twins = [m for m in first[0].molecules if declared and m.formula == declared[0].formula]
        if not twins:
            terms.append(term)
            continue
        (molecule,), (twin,) = declared, twins
        if twin.ends != molecule.ends:
            raise InputError(f"the two parts give {twin.formula} different atom types")
        terms[terms.index(twin)] = replace(
            molecule,
            sites={**twin.sites, **molecule.sites},
            radius=max(molecule.radius, twin.radius),
            shape=molecule.shape or twin.shape,
        )
    total = Terms(terms)
    if first[0].has_valence != second[0].has_valence:
        plain = second[0] if first[0].has_valence else first[0]
        if plain.sums.of_pairs or plain.sums.embeddings or plain.sums.angular:
            raise InputError(
                "one part has bonds and the other has none, whose terms between bonded atoms the "
                "sum would drop; put all terms into one Model"
            )
    for summand in (first[0], second[0]):
        for molecule in total.molecules:
            centre, ligand = molecule.ends
            inside = {group_of((ligand, other)) for other in (centre, ligand)}
            # A part with molecules of its own means its pair terms to act between molecules.
            knows_them = any({centre, ligand} & set(m.ends) for m in summand.molecules)
            if not knows_them and inside & summand.reach.keys():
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
