"""The uf3 package fits two- and three-body splines to the frames of one element, on two cores.

It runs in a Python of its own: ``python uf3_fit.py TRAIN TEST``. The last line that it prints has
the time at which the fit was done, and the RMSE of the test energies and forces, as JSON.

The package chooses no settings itself. These ranges suit an fcc metal, and the splines are few,
so that it is not slowed by our choice.
"""

import json
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import ase.io
import numpy as np
from uf3.data.composition import ChemicalSystem
from uf3.data.io import prepare_dataframe_from_lists
from uf3.regression.least_squares import WeightedLinearModel, dataframe_to_tuples
from uf3.representation.bspline import BSplineBasis
from uf3.representation.process import BasisFeaturizer


def rows(frames, basis):
    energies = [atoms.get_potential_energy() for atoms in frames]
    forces = [atoms.get_forces() for atoms in frames]
    table = prepare_dataframe_from_lists(frames, energies=energies, forces=forces)
    with ProcessPoolExecutor(2) as pool:
        features = BasisFeaturizer(basis).evaluate_parallel(table, pool, n_jobs=8, progress=None)
    return dataframe_to_tuples(features, n_elements=1)


if __name__ == "__main__":
    training = ase.io.read(sys.argv[1], ":")
    element = training[0].symbols[0]
    pair, triplet = (element,) * 2, (element,) * 3
    splines = BSplineBasis(
        ChemicalSystem([element], degree=3),
        r_min_map={pair: 0.001, triplet: [1.5, 1.5, 1.5]},
        r_max_map={pair: 5.5, triplet: [3.9, 3.9, 7.8]},
        resolution_map={pair: 15, triplet: [6, 6, 12]},
    )
    penalty = splines.get_regularization_matrix(
        ridge_1b=0.0, ridge_2b=0.0, ridge_3b=1e-8, curvature_2b=1e-8, curvature_3b=0.0
    )
    model = WeightedLinearModel(splines, regularizer=penalty)
    model.fit(*rows(training, splines), weight=0.5)
    done = time.time()
    x_e, y_e, x_f, y_f = rows(ase.io.read(sys.argv[2], ":"), splines)
    misses = model.predict(x_e) - y_e, model.predict(x_f) - y_f
    print(json.dumps([done, *(float(np.sqrt(np.mean(miss**2))) for miss in misses)]))
