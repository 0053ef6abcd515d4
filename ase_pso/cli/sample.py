"""The command ``ase-pso sample``, which makes structures for a first training set."""

from argparse import Namespace
from collections import Counter
from pathlib import Path

from ase_pso.active_learning.first_data import first_frames
from ase_pso.cli.common import require_new
from ase_pso.cli.learn import read_start
from ase_pso.errors import InputError, whole
from ase_pso.io.files import write_files
from ase_pso.io.text import counted
from ase_pso.runtime.trajectory import xyz_text


def run(options: Namespace) -> None:
    path = Path(options.out)
    if path.suffix.lower() not in (".xyz", ".extxyz"):
        raise InputError(f"{path}: the frames are extended XYZ, so the name must end in .xyz")
    require_new(path)
    seed = None if options.seed is None else whole(options.seed, "--seed", least=0)
    frames = first_frames(read_start(options.start), options.count, seed, flexible=options.flexible)
    write_files({path: xyz_text(frames)})
    kinds = Counter(atoms.info["config_type"] for atoms in frames)
    listed = ", ".join(f"{kind} {count}" for kind, count in kinds.items())
    print(f"Wrote {counted(len(frames), 'frame')} to {path} ({listed})")
    print("Compute their energies and forces, and give the outputs to ase-pso fit.")
