"""What happens when the cache lacks some compiled code: a notice, and the start of workers."""

import logging
import sys
from collections.abc import Callable
from pathlib import Path

from ase_pso.runtime.launch import launch, leads

# What is being compiled, by the start of its name. The first match counts.
_PURPOSES = {
    "ase_pso_form_": "formulas that are not in the cache",
    "jacobian.": "the kernels for fitting",
    "moments.design.": "the kernels for fitting the many-body model",
    "forces.cell_list.": "the kernels for neighbour lists",
    "forces.": "the force kernels for this kind of potential",
    "moments.": "the force kernels for this kind of potential",
    "minimiser.": "the kernels that move atoms",
    "dynamics.": "the kernel for dynamics",
    "": "the kernels for searching structures",
}
# Each of these is called once, before the next thing is compiled.
before_compiling: list[Callable[[], object]] = []
_announced: set[str] = set()


def announce(name: str, folder: Path | None) -> None:
    """Say what is being compiled, once for each purpose. ``folder`` is where it will be kept."""
    while before_compiling:
        before_compiling.pop()()
    purpose = next(text for start, text in _PURPOSES.items() if name.startswith(start))
    here = launch()
    is_first_of_its_host = here.spans_hosts and here.rank % here.on_node == 0
    if purpose in _announced or not (leads() or is_first_of_its_host):
        return
    notice = f"Compiling {purpose}."
    if not _announced:
        notice += (
            f" Later runs load the code from {folder.parent}."
            if folder
            else " The code cannot be kept; set ASE_PSO_CACHE to a writable folder."
        )
    _announced.add(purpose)
    if leads():
        logging.getLogger("ase_pso").warning(notice)
    else:  # another host may have a cache of its own, and the others then wait for it
        print(f"{here.name}: {notice}", file=sys.stderr)
