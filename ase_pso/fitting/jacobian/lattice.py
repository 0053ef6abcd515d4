"""The lattice sums of a fit.

The energy is linear in each product of two charges, so what multiplies each product is summed only
once for each frame.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase import Atoms

from ase_pso.calculators.evaluators.plain import Evaluator
from ase_pso.calculators.force_field import ForceField
from ase_pso.errors import InputError, located
from ase_pso.fitting.jacobian.fixed import Results
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.model import Model
from ase_pso.potential.terms import Pair, Term
from ase_pso.potential.terms.collection import Terms
from ase_pso.references.frames import Reference

_NEIGHBOURS = 4.0  # Å; the fit lists the charges only so far, to know the shortest distances


class LatticeSums:
    """The Coulomb sum of each two species in a frame, for a factor of 1.

    Attributes:
        terms: Those that the fit works with.
    """

    def __init__(self, model: Model) -> None:
        periodic, parameters = model.terms.periodic, model.parameters
        (lattice,) = periodic.sums.lattice_sums
        listed = replace(lattice, cutoff=_NEIGHBOURS)
        self.terms = Terms(listed if term is lattice else term for term in periodic)
        values = {name: p.value if p.fixed and p.value else 0.0 for name, p in parameters.items()}
        values |= {name: float(tie(values)) for name, tie in parameters.ties.items()}
        for site in {s for labels in lattice.factors for s in labels} & periodic.hosts.keys():
            distance = Formula(periodic.hosts[site].sites[site]).substitute(parameters.ties)
            for name in (name for name in distance.names if parameters[name].free):
                raise InputError(
                    f"parameter {name} moves the charged site {site}, which a fit to periodic "
                    "frames needs fixed"
                )

        def field(terms: Terms, unit: Term) -> ForceField:
            return ForceField(terms, values, only=[unit])

        self._fields = {
            True: [
                field(periodic, replace(lattice, factors={g: Formula(1)})) for g in lattice.factors
            ],
            False: [field(model.terms, Pair((a, b), "1/r")) for a, b in lattice.factors],
        }
        self._known: dict[int, tuple[Atoms, list[Results]]] = {}

    def __call__(self, references: Sequence[Reference]) -> list[Results]:
        """Return for each two species the results of these frames, one after another."""
        by_species = zip(*map(self._of_frame, references), strict=True)
        return [Results(*map(np.concatenate, zip(*sums, strict=True))) for sums in by_species]

    def _of_frame(self, reference: Reference) -> list[Results]:
        atoms, sums = reference.atoms, []
        if id(atoms) not in self._known:
            fields = self._fields[bool(atoms.pbc.any())]
            with located(reference.place):
                evaluator = Evaluator(fields[0], atoms, 0.0)
                for field in fields:
                    system = evaluator.system_of(field)
                    energy = np.array([evaluator.evaluate_under(field, system)])
                    sums.append(
                        Results(energy, system.gradient_n3[: len(atoms)], system.virial[None])
                    )
            self._known[id(atoms)] = atoms, sums
        return self._known[id(atoms)][1]
