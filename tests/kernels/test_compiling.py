"""Our shortcuts through Numba's compiler, and compiling ahead of use."""

import os
import subprocess
import sys

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from hypothesis import given
from hypothesis import strategies as st
from systems import crystal, labelled

from ase_pso.cli.main import main
from ase_pso.kernels.runtime import signatures, vector_math
from ase_pso.kernels.runtime.jit import helper, kernel
from ase_pso.kernels.runtime.workers import needed_after


@helper
def _describe(view, out):
    out[0], out[1], out[2] = len(view), view.size, view.strides[0]
    for k, value in enumerate(view.flat):
        out[3 + k] = value


@kernel
def _index(array, i, j, start, stop, out):
    _describe(array[i], out[0])
    _describe(array[i, j], out[1])
    _describe(array[start:stop], out[2])
    _describe(array[i, start:], out[3])
    _describe(array[i, j, :stop], out[4])
    array[i, j, -1] = array[j, i, 0] + 1


@given(st.integers(-3, 2), st.integers(-3, 2), st.integers(-7, 7), st.integers(-7, 7))
def test_indexing_means_what_it_does_in_numpy(i, j, start, stop):
    array, out = np.arange(60.0).reshape(3, 4, 5), np.zeros((5, 63))
    before = array.copy()
    _index(array, i, j, start, stop, out)
    indices = np.s_[i], np.s_[i, j], np.s_[start:stop], np.s_[i, start:], np.s_[i, j, :stop]
    for index, row in zip(indices, out, strict=True):
        view = before[index]
        expected = [len(view), view.size, view.strides[0], *view.flat]
        assert row[: len(expected)].tolist() == expected
    before[i, j, -1] = before[j, i, 0] + 1
    assert (array == before).all()


@kernel
def _sine_and_cosine(x):
    return vector_math.sin(x), vector_math.cos(x)


@given(st.floats(-1e5, 1e5) | st.integers(-99, 99).map(lambda k: k * np.pi / 2))
def test_sines_and_cosines_are_accurate_even_near_their_zeros(x):
    assert _sine_and_cosine(x) == pytest.approx((np.sin(x), np.cos(x)), rel=1e-15, abs=1e-300)


def test_a_sine_of_no_number_is_none():
    assert np.isnan([_sine_and_cosine(x) for x in (np.inf, np.nan, 1e200)]).all()


def test_a_worker_starts_with_what_its_command_needs_last():
    order = needed_after("fit")
    own = [signature for signature in signatures.signatures() if signature.first_used_by == "fit"]
    assert order[: len(own)] == own[::-1]
    assert "minimiser.quench" in [signature.kernel for signature in order[len(own) :]]


# A kernel that is loaded must be in the list, and a formula must come from `ase-pso compile`.
WATCHED = """
import sys
from ase_pso.cli import compile, main
from ase_pso.kernels.runtime import cache, signatures
from ase_pso.potential.formulas import forms

listed = {(one.kernel, one.types) for one in signatures.signatures()}
compile._compile_formulas("gupta")
ahead, used = set(forms._loaded), set()
cache.on_loading.append(lambda *signature: used.add(signature))
for command in sys.argv[1:]:
    assert main.main(command.split()) == 0
assert len(used) > 15 and used <= listed, f"run scripts/list_kernels.py: {used - listed}"
assert set(forms._loaded) == ahead
"""


@pytest.mark.slow
def test_after_compile_a_metal_of_any_element_needs_no_compiling(tmp_path):
    assert main(["compile"]) == 0
    frames = [crystal(seed=k) for k in range(12)]
    for atoms in frames:
        atoms.symbols[:] = "Ni"
    ase.io.write(tmp_path / "Ni.xyz", labelled(frames, EMT()))
    commands = [
        "fit Ni.xyz --model gupta --cutoff 5.3 --seed 1 --out . --no-report",
        "validate potential.json",
        "hop Ni19 --potential potential.json --temperature 300 --steps 30 --seed 1",
    ]
    command = [sys.executable, "-c", WATCHED, *commands]
    job = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert job.returncode == 0 and "Compiling" not in job.stderr, job.stderr


def test_compile_refuses_a_cache_that_it_cannot_write_to(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"ASE_PSO_CACHE": str(tmp_path / "file" / "cache")}
    command = [sys.executable, "-m", "ase_pso", "compile"]
    job = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert job.returncode == 2 and "cache cannot be written to" in job.stderr
