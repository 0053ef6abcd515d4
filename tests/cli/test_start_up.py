import subprocess
import sys

import ase.io
import pytest
from ase.calculators.emt import EMT
from systems import crystal, labelled

FIT = """
import sys
from ase_pso.cli import fit, main

def search(optimizer):
    optimizer.run()
    sys.exit(" ".join(sys.modules))

fit.search = search
main.main(["fit", "Cu.xyz", "--model", "sutton-chen", "--seed", "1"])
"""


@pytest.mark.slow
def test_a_warm_fit_waits_for_no_library_that_it_does_not_need(tmp_path):
    """Each of these takes longer to import than the fit takes to run."""
    ase.io.write(tmp_path / "Cu.xyz", labelled([crystal(seed=k) for k in range(3)], EMT()))
    for _ in range(2):
        run = subprocess.run([sys.executable, "-c", FIT], cwd=tmp_path, capture_output=True)
    loaded = set(run.stderr.decode().split())
    assert "ase_pso.fitting.optimizers.optimizer" in loaded
    assert not loaded & {"ase.io", "matplotlib", "numba.np.linalg", "scipy.linalg", "sympy"}
