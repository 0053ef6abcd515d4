import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks

from ase_pso.properties.dimers import minima_of


@given(st.lists(st.floats(-1, 1), min_size=3, max_size=30, unique=True), st.floats(0.01, 1))
def test_the_wells_of_a_curve_are_scipys_prominent_peaks(values, depth):
    curve = np.array(values)
    assert minima_of(curve, depth) == list(find_peaks(-curve, prominence=depth)[0])
