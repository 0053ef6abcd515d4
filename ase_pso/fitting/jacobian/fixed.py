"""The constant contributions to a fit: terms without a free parameter, and the charge response."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.calculators.charge_equilibration import divergence
from ase_pso.calculators.evaluators.plain import Evaluator
from ase_pso.calculators.force_field import ForceField
from ase_pso.errors import InputError, located
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.parameters import Parameters
from ase_pso.potential.terms import Molecule
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.function import Function
from ase_pso.references.frames import Reference


class Results(NamedTuple):
    """The energies, gradients and virials of the frames of a block, as the kernels order them."""

    energy_f: Floats
    gradient_n3: Floats
    virial_f6: Floats


def electronegativity_gaps(terms: Terms) -> list[Formula]:
    """Return χ(ligand) − χ(centre) for each kind of molecule. The charges are linear in these."""
    if terms.charges is None:
        return []
    chi = {symbol: Formula(text) for symbol, text in terms.charges.electronegativities.items()}
    return [
        Formula("a - b").substitute({"a": chi[molecule.ligand], "b": chi[molecule.centre]})
        for molecule in terms.molecules
        if molecule.centre in chi
    ]


def charge_products(terms: Terms) -> list[Function]:
    """Return the products of those gaps, for all that the charges give is a sum over them."""
    gaps = electronegativity_gaps(terms)
    return [
        Function("charges", Formula("a*b").substitute({"a": a, "b": b}), (), (), is_energy=True)
        for a, b in combinations_with_replacement(gaps, 2)
    ]


class ChargeResponse:
    """The response of the charges: the factor of each of the ``charge_products`` in a block."""

    def __init__(self, terms: Terms, parameters: Parameters) -> None:
        term = terms.charges
        assert term is not None
        known = {name: p.value for name, p in parameters.items() if p.fixed and p.value is not None}
        exponents: dict[str, str | float] = {}
        for symbol, text in term.exponents.items():
            formula = Formula(text).substitute(parameters.ties)
            for name in set(formula.names) - known.keys():
                raise InputError(f"parameter {name} is a Slater exponent, which a fit needs fixed")
            exponents[symbol] = float(formula(known))
        bare: list[Molecule] = [replace(molecule, sites={}) for molecule in terms.molecules]
        self._charged = set(exponents) | {label for m in bare for label in m.labels()}
        ligands = [molecule.ligand for molecule in bare if molecule.centre in exponents]
        self._fields = {}
        for pair in combinations_with_replacement(ligands, 2):
            chi = {symbol: float(symbol in pair) for symbol in exponents}
            unit = replace(term, electronegativities=chi, exponents=exponents)
            terms = Terms([*bare, unit])
            self._fields[pair] = ForceField(terms, {}), ForceField(terms.periodic, {})
        # For clusters, with one of the gaps at 1 eV and the others at zero.
        self.unit_fields = [self._fields[ligand, ligand][0] for ligand in ligands]

    def charged_atoms(self, atoms: Atoms) -> Atoms:
        return atoms[np.isin(atoms.symbols, list(self._charged))]

    def __call__(self, references: Sequence[Reference]) -> list[Results]:
        responses = {pair: self._results(both, references) for pair, both in self._fields.items()}
        for (a, b), results in responses.items():
            for mixed, first, second in zip(results, responses[a, a], responses[b, b], strict=True):
                mixed -= (first + second) * (a != b)
        return list(responses.values())

    def _results(self, fields: Sequence[ForceField], references: Sequence[Reference]) -> Results:
        energies, gradients, virials = [], [], []
        for atoms, _, _, place in references:
            chosen = np.isin(atoms.symbols, list(self._charged))
            with located(place):
                evaluator = Evaluator(fields[bool(atoms.pbc.any())], atoms[chosen], 0.0)
                energies.append(evaluator.evaluate(True, False))
                if cause := divergence(evaluator.system.charges, evaluator.topology):
                    raise InputError(cause)
            gradients.append(np.zeros((len(atoms), 3)))
            gradients[-1][chosen] = evaluator.system.gradient_n3
            virials.append(evaluator.system.virial)
        return Results(np.array(energies), np.concatenate(gradients), np.array(virials))
