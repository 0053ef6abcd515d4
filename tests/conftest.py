import ctypes
import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from folders import CASES, DATA
from hypothesis import HealthCheck, settings

from ase_pso import read_references

# tblite's threads would spin against those of the other workers.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
# So would those of OpenBLAS. The workers start after this line, and inherit it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Start with the longest tests, so that no worker is left alone with them at the end."""
    items.sort(key=lambda item: item.path.name != "test_public_data.py")


def needed(folder, what):
    """Returns a folder that is not ours to ship, so that only CI insists on it."""
    if not folder.is_dir():
        reason = f"{what} are not in {folder}; set ASE_PSO_DATA"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def public_data():
    return needed(DATA, "the public DFT data")


@pytest.fixture(scope="session")
def cases():
    return needed(CASES, "the files with known values")


@pytest.fixture(scope="session")
def start_lammps():
    """Starts a silent LAMMPS."""
    try:
        for library in Path(sys.prefix).glob("lib/libmpi.so.12"):  # where the mpich wheel has it
            ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
        from lammps import lammps
    except ImportError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the extra 'lammps'")
    return lambda: lammps(cmdargs=["-log", "none", "-screen", "none"])


@pytest.fixture(scope="session")
def gromacs():
    """The program that has double precision, which the sharp checks need."""
    if not (program := shutil.which("gmx_d")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs GROMACS's gmx_d")
    return program


@pytest.fixture(scope="session")
def mpiexec():
    """Gives the command that starts Python on some ranks of a real MPI."""
    beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
    launcher = find_spec("mpi4py") and (beside or shutil.which("mpiexec"))
    if not launcher:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the extra 'mpich'")
    return lambda ranks, *arguments: [
        launcher,
        "-n",
        str(ranks),
        sys.executable,
        *map(str, arguments),
    ]


@pytest.fixture(scope="session")
def copper(public_data):
    """PBE frames of Zuo et al., J. Phys. Chem. A 124, 731 (2020)."""
    return read_references(public_data / "dft-crystals" / "Cu.xyz")


@pytest.fixture(scope="session")
def iodide(public_data):
    """B97-1 curves of Bhandari et al., J. Chem. Theory Comput. 14, 1321 (2018)."""
    return read_references(public_data / "iodide-water" / "curves.xyz")
