"""Frames whose composition leaves them with a net charge that the fit would have to choose.

Such a frame is neutral in the reference calculation, because its charges have rearranged. Fixed
charges cannot follow that, and would shrink towards zero to avoid the energy of the net charge.
"""

import warnings

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.errors import FitWarning
from ase_pso.fitting.frame_sets import Part
from ase_pso.io.text import counted
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.model import Model

_FAR = 0.2  # the net charge, as a share of all the charges, from which the forces are wrong too


def with_neutral_energies(model: Model, parts: list[Part], warn: bool) -> list[Part]:
    """Return the sets with only the forces of such frames, and without the worst of them."""
    terms, parameters = model.terms, model.parameters
    if terms.ewald is None or terms.molecules or terms.has_types:
        return parts
    # Whatever depends on the free parameters differs between two sets of arbitrary values.
    rng, charges = np.random.default_rng(0), terms.ewald.charges
    values = {n: rng.uniform(1, 2, 2) if p.free else p.value for n, p in parameters.items()}
    q_2s = np.transpose(
        [Formula(q).substitute(parameters.ties)(values) * np.ones(2) for q in charges.values()]
    )

    def net_charges(atoms: Atoms) -> tuple[Floats, float]:
        count_s = np.array([np.count_nonzero(atoms.symbols == symbol) for symbol in charges])
        return q_2s @ count_s, abs(q_2s[0]) @ count_s

    def excess(atoms: Atoms) -> float:
        net, total = net_charges(atoms)
        return abs(net[0]) / total if abs(net[0] - net[1]) > 1e-9 else 0.0

    cells = [r.atoms for part in parts for r in part.references if r.atoms.pbc.any()]
    if warn and cells and all(abs(net_charges(atoms)[0][0]) > 1e-6 for atoms in cells):
        message = (
            "the charges are not tied so that any periodic frame is neutral, and so a uniform "
            "background makes up for the net charge of each"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    excesses = [[excess(reference.atoms) for reference in part.references] for part in parts]
    if all(map(all, excesses)) or not any(map(any, excesses)):
        return parts
    kept, partly, wholly = [], 0, 0
    for part, excess_f in zip(parts, excesses, strict=True):
        references = []
        for reference, share in zip(part.references, excess_f, strict=True):
            if not share:
                references.append(reference)
            elif share < _FAR and "forces" in reference.results and "forces" in part.scales:
                references.append(
                    reference._replace(results={"forces": reference.results["forces"]})
                )
                partly += 1
            else:
                wholly += 1
        kept += [part._replace(references=references)] * bool(references)
    what = [f"only the forces of {counted(partly, 'frame')} are fitted"] * bool(partly)
    what += [f"the fit leaves out {counted(wholly, 'frame')}"] * bool(wholly)
    if warn:
        message = (
            f"fixed charges cannot keep other compositions neutral, so {' and '.join(what)}; the "
            "energies of the potential, and their errors, are for the neutral compositions only"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return kept
