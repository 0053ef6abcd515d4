"""Detection of an MPI launcher such as mpiexec or srun, and the connection to MPI.

This imports nothing heavy, and MPI only when asked to connect.
"""

import os
import platform
import re
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from ase_pso.errors import InputError

# The variables for the size, the rank and the processes on this node. MPI's own launchers come
# first, because they may run inside a step of Slurm. A batch script has SLURM_NTASKS but is a
# single process, so only the size of a step counts.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_LOCAL_SIZE"),
    ("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_STEP_TASKS_PER_NODE"),
)


class LaunchError(InputError):
    """The error that every process of a job raises when they cannot reach each other."""


class OutOfStepError(RuntimeError):
    """The error for ranks that have arrived at different exchanges."""


class Launch(NamedTuple):
    """The size of a job and the rank of this process, as the launcher reports them."""

    size: int = 1
    rank: int = 0
    on_node: int = 1  # the most processes on one node

    @property
    def spans_hosts(self) -> bool:
        return self.on_node < self.size

    @property
    def name(self) -> str:
        """What a message calls this process."""
        return f"rank {self.rank}" + f" on {platform.node()}" * self.spans_hosts


def launch() -> Launch:
    """Return what the launcher says of this process, whether or not we are to use MPI."""
    for names in _LAUNCHERS:
        size, rank, on_node = (os.environ.get(name, "") for name in names)
        if size.isdecimal() and rank.isdecimal():
            listed = on_node or os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # as in 4(x2),3
            counts = [int(count) for count in re.findall(r"(?:^|,)([0-9]+)", listed)]
            return Launch(int(size), int(rank), max([1, *counts]) if counts else int(size))
    return Launch()


def is_shared() -> bool:
    """Tell whether this process is one of several that work together through MPI."""
    if os.environ.get("ASE_PSO_MPI") == "0":
        return False
    mpi = running_mpi()
    return launch().size > 1 or (mpi is not None and mpi.COMM_WORLD.size > 1)


def leads() -> bool:
    """Tell whether this is the process that prints and writes."""
    mpi = running_mpi()
    return not is_shared() or not (launch().rank or (mpi is not None and mpi.COMM_WORLD.rank))


def running_mpi() -> Any:
    """Return ``mpi4py.MPI`` if it is in use, or None."""
    mpi: Any = sys.modules.get("mpi4py.MPI")
    is_loaded = hasattr(mpi, "Is_finalized")  # its import may be under way
    return mpi if is_loaded and mpi.Is_initialized() and not mpi.Is_finalized() else None


def connect() -> Any:
    """Return the communicator of all processes of a shared job."""
    started = f"{launch().size} processes were started, but"
    alone = "Set ASE_PSO_MPI=0 if each is meant to do a job of its own"
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:  # the wrong MPI would abort before we could say why
            mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of a mismatch, which is named below
            from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        missing = isinstance(error, ModuleNotFoundError)
        cause = "is not installed" if missing else f"cannot load ({str(error).splitlines()[0]})"
        raise LaunchError(
            f"{started} mpi4py {cause}. On a cluster, load its MPI and run `pip install mpi4py`; "
            f"on your own machine, `pip install mpi4py mpich`. {alone}"
        ) from None
    library = " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split())
    if not MPI.Is_initialized() and not _is_foreign(library):
        MPI.Init_thread()
    if not MPI.Is_initialized() or (MPI.COMM_WORLD.size == 1 and launch().size > 1):
        plugin = "pmix" if "Open MPI" in library else "pmi2"
        raise LaunchError(
            f"{started} the MPI of mpi4py ({library}) is not the launcher's. Use the mpiexec of "
            f"that MPI, or `srun --mpi={plugin}`; or load the cluster's MPI and run `pip uninstall "
            f"mpich`, so that mpi4py finds it. {alone}"
        )
    return MPI.COMM_WORLD


def _is_foreign(library: str) -> bool:
    """Tell whether this MPI is sure to fail under the launcher."""
    has = os.environ.__contains__
    if "Open MPI" in library:  # up to version 4 it may have been built for Slurm's PMI-2
        is_old = bool(re.search(r"v[1-4]\.", library)) and has("PMI_RANK")
        return not has("PMIX_RANK") and (has("MPI_LOCALNRANKS") or not is_old)
    if not library.startswith("MPICH") or not has("PMIX_RANK") or has("PMI_RANK"):
        return False
    # A cluster's own MPICH may speak PMIx, but the wheel does not.
    return has("OMPI_COMM_WORLD_SIZE") or Path(sys.prefix, "bin", "mpiexec.hydra").exists()
