"""A check that the hosts of a job have the same software and the same kind of processor.

Every rank repeats the cheap parts of a calculation for itself, and relies on getting the same bits
as the others.
"""

import hashlib
import logging
import platform
import socket
from contextlib import suppress
from pathlib import Path
from weakref import WeakSet

from threadpoolctl import threadpool_info

from ase_pso.errors import InputError
from ase_pso.runtime.ranks import Ranks
from ase_pso.version import __version__

_LIBRARIES = ("ase", "numba", "numpy", "scipy")
_ARITHMETIC = (
    "fma",
    "avx2",
    "avx512f",
    "sve",
)  # the features of a processor that change the rounding
_checked = WeakSet[Ranks]()


def check_hosts(ranks: Ranks) -> None:
    """Refuse hosts with different software, and warn of different processors."""
    if ranks.size == 1 or ranks in _checked:
        return
    hosts = ranks.gathered(socket.gethostname())
    software, processor = {"ase-pso": __version__}, None
    # One rank speaks for its host, so that a thousand do not read the same files.
    if len(set(hosts)) > 1 and hosts.index(hosts[ranks.rank]) == ranks.rank:
        software, processor = software | _software(), _processor()
    found, names = ranks.gathered((software, processor)), ranks.names()
    first_software, first_processor = found[0]
    for name, (software, _) in zip(names, found, strict=True):
        for what, version in software.items():
            if version != (first := first_software.get(what, version)):
                raise InputError(
                    f"{name} has {what} {version}, but {names[0]} has {first}; install the same "
                    "versions on every host"
                )
    _checked.add(ranks)
    for name, (_, processor) in zip(names, found, strict=True):
        if ranks.leads and processor not in (None, first_processor):
            logging.getLogger("ase_pso").warning(
                f"warning: {name} has another kind of processor ({processor}) than {names[0]} "
                f"({first_processor}). They round differently, so the seed will not repeat this "
                "result, and the job may stop with an error. Ask for nodes of one kind."
            )
            break


def _software() -> dict[str, str]:
    from importlib.metadata import PackageNotFoundError, version

    versions = {"Python": ".".join(platform.python_version_tuple()[:2])}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    # Two installations from git can have the same version number.
    code = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("[!.]*.py")):
        code.update(path.read_bytes())
    return versions | {"ase-pso with the source checksum": code.hexdigest()[:8]}


def _processor() -> str:
    """Describe the processor as Numba and BLAS see it, for variables can override the real one."""
    import numba
    from llvmlite import binding

    config = vars(numba.config)
    name, features = config["CPU_NAME"] or binding.get_host_cpu_name(), config["CPU_FEATURES"]
    if features is None:
        features = ""
        with suppress(RuntimeError):  # which LLVM raises where it cannot tell
            features = binding.get_host_cpu_features().flatten()
    words = [word for word in _ARITHMETIC if f"+{word}" in features.split(",")]
    kinds = sorted({kind for one in threadpool_info() if (kind := one.get("architecture"))})
    return ", ".join([name, *words, *(f"BLAS for {kind}" for kind in kinds)])
