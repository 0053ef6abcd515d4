import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from ase_pso.kernels.jacobian.least_squares import bounded_steps


@given(st.integers(0, 10**6), st.integers(1, 9), st.booleans())
def test_bounded_steps_reach_scipys_minimum(seed, size, collinear):
    rng = np.random.default_rng(seed)
    jacobian, residual = rng.normal(size=(30, size)), rng.normal(size=30)
    if collinear:
        jacobian[:, -1] = 2 * jacobian[:, 0]
    low, high = rng.choice([-np.inf, -0.1, 0], size), rng.choice([0.05, np.inf], size)
    # Without a faint ridge, SciPy exploits rounding along collinear columns with steps of 1e15.
    ridged = np.vstack([jacobian, 1e-6 * np.eye(size)]), np.pad(-residual, (0, size))
    expected = 2 * lsq_linear(*ridged, (low, high), tol=1e-14).cost

    units = 10.0 ** rng.uniform(-8, 8, size)
    both = np.column_stack([residual, jacobian * units])
    step, loss = bounded_steps((both.T @ both)[None], (low / units)[None], (high / units)[None])
    assert (low / units <= step[0]).all() and (step[0] <= high / units).all()
    assert loss[0] == pytest.approx(expected, rel=1e-7)
    assert np.sum((both @ [1, *step[0]]) ** 2) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_is_worst(bad):
    step, loss = bounded_steps(np.full((1, 2, 2), bad), -np.ones((1, 1)), np.ones((1, 1)))
    assert loss[0] == np.inf and step[0, 0] == 0
