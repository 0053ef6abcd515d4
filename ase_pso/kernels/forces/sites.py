"""The forces on virtual sites that come from outside the force kernel."""

from ase_pso.kernels.forces.evaluation import System, spread_site_forces
from ase_pso.kernels.runtime.jit import kernel


@kernel
def pass_on_site_forces(system: System, want_energies: bool) -> None:
    """Do what ``spread_site_forces`` does. Unlike that, this can be called from Python."""
    spread_site_forces(system, want_energies)
