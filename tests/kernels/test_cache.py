"""A damaged, full or read-only cache, and another Numba, may cost time but no result."""

import os
import shutil
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
from ase_pso.io.export.tabulating import tabulated
from ase_pso.kernels.forces.cell_list import approach
from ase_pso.potential.terms import Pair
(function,) = Pair(("H", "H"), "A*r**3").functions()
print(*tabulated(function, {"A": 2.0}, np.array([3.0])).ravel(), end=" ")
print(approach(np.eye(3)[:2].copy(), np.eye(3)[:2].copy()))
"""
# Root may write anywhere, so the folder is made to refuse what a read-only one would.
READ_ONLY = """
import os, sys
def refuse(event, arguments):
    writes = event == "os.mkdir" or event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes and str(arguments[0]).startswith(os.environ["ASE_PSO_CACHE"]):
        raise PermissionError(13, "Permission denied")
sys.addaudithook(refuse)
"""
FULL = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
"""
OTHER_NUMBA = """
from numba.core import caching
caching.Cache.load_overload = lambda *arguments: None
del caching.Cache._load_overload, caching.Cache.flush, caching._Cache.flush
"""


def run(cache, before="", **variables):
    environment = os.environ | {"ASE_PSO_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", before + SCRIPT]
    return subprocess.run(command, env=environment | variables, capture_output=True, text=True)


def notices(cache, before=""):
    job = run(cache, before)
    assert job.stdout.split() == ["54.0", "54.0", "0.0"], job.stderr
    return job.stderr


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("caches")
    assert "Compiling" in notices(folder / "cache")
    return folder / "cache"


@pytest.fixture
def warm(template, tmp_path):
    """A copy at another path, which serves just as well."""
    return shutil.copytree(template, tmp_path / "moved")


@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "kept"), [("*.nbi", 0), ("*.nbc", 500), ("*.py", 200)])
def test_a_damaged_file_is_made_anew(pattern, kept, warm):
    paths = list(warm.rglob(pattern))
    assert paths
    for path in paths:
        path.write_bytes(path.read_bytes()[:kept])
    notices(warm)
    assert notices(warm) == ""


def test_a_warm_cache_serves_even_if_it_is_read_only(warm):
    assert notices(warm, READ_ONLY) == ""


@pytest.mark.slow
def test_a_full_quota(tmp_path):
    assert "cannot be saved" in notices(tmp_path, FULL)


def test_a_numba_whose_private_parts_have_changed(warm):
    notices(warm, OTHER_NUMBA)


def test_without_the_compiler_the_package_loads_and_says_why_it_cannot_compute(tmp_path):
    job = run(tmp_path, NUMBA_DISABLE_JIT="1")
    assert "InputError: NUMBA_DISABLE_JIT is set" in job.stderr.splitlines()[-1]
    assert "line 7" in job.stderr  # which follows the imports
