"""Dipole moments as a target of a fit.

A frame's dipole is linear in a few formulas of the parameters, such as the charges. So the squared
errors of all frames reduce to as few penalties, and cost the search nothing.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.calculators.evaluators.plain import Evaluator
from ase_pso.errors import InputError, located
from ase_pso.fitting.frame_sets import Part
from ase_pso.fitting.jacobian.fixed import ChargeResponse, electronegativity_gaps
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.model import Model
from ase_pso.potential.terms.collection import Terms
from ase_pso.references.frames import dipole_of
from ase_pso.structure.neighbor_list import lengths
from ase_pso.structure.topology import Topology


def _factors(terms: Terms) -> list[Formula]:
    """Return the formulas that a dipole is linear in."""
    if not terms.fixed_charges:
        return electronegativity_gaps(terms)
    factors = []
    for label, charge in terms.fixed_charges.items():
        factors.append(Formula(charge))
        if label in terms.hosts:
            distance = Formula(terms.hosts[label].sites[label])
            factors.append(Formula("q*z").substitute({"q": Formula(charge), "z": distance}))
    return factors


def _of_fixed_charges(terms: Terms, atoms: Atoms) -> Iterator[Floats]:
    topology, x_n3 = Topology.of(terms, atoms), atoms.positions
    for label in terms.fixed_charges:
        yield x_n3[topology.has(label)].sum(axis=0)
        if label in terms.hosts:
            rows = topology.virtual_sites[label]
            axis_m3 = (x_n3[rows[:, 1:]] - x_n3[rows[:, :1]]).sum(axis=1)
            yield (axis_m3 / lengths(axis_m3)[:, None]).sum(axis=0)


def _of_moving_charges(response: ChargeResponse, atoms: Atoms) -> Iterator[Floats]:
    for field in response.unit_fields:
        evaluator = Evaluator(field, charged := response.charged_atoms(atoms), 0.0)
        evaluator.evaluate(False, False)
        assert evaluator.system.charges is not None
        yield evaluator.system.charges.q_n @ charged.positions


def dipole_penalties(model: Model, parts: Sequence[Part]) -> list[str]:
    """Return formulas whose squares add up to the term of the dipoles in the loss."""
    terms, parameters, factors = model.terms, model.parameters, _factors(model.terms)
    names = {name for factor in factors for name in factor.substitute(parameters.ties).names}
    if not any(parameters[name].free for name in names):
        if any(part.dipoles and part.dipoles.is_asked for part in parts):
            raise InputError(
                f"{model.name} has no free charges in ewald or in a charge equilibration, "
                "so dipoles cannot be a target"
            )
        return []
    response = ChargeResponse(terms, parameters) if terms.charges else None
    rows = []
    for part in parts:
        frames = [
            (r, dipole) for r in part.references if (dipole := dipole_of(r.atoms)) is not None
        ]
        total = 3 * sum(frame.weight for frame, _ in frames)
        for (atoms, _, weight, place), dipole in frames if part.dipoles else ():
            assert part.dipoles is not None
            with located(place):
                columns = list(
                    _of_moving_charges(response, atoms)
                    if response
                    else _of_fixed_charges(terms, atoms)
                )
            factor = np.sqrt(part.weight * weight / total) / part.dipoles.scale
            rows.append(factor * np.column_stack([*columns, -dipole]))
    if not rows:
        return []
    texts = [*(f"*({factor})" for factor in factors), ""]
    return [
        " + ".join(f"{x:#.12g}{text}" for x, text in zip(row, texts, strict=True))
        for row in np.linalg.qr(np.concatenate(rows), "r")
    ]
