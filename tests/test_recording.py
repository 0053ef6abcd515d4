from pathlib import Path

from ase import Atoms
from ase.io import read

from ase_pso.runtime import trajectory as recording


def test_a_trajectory_is_closed_before_it_is_replaced(tmp_path, monkeypatch):
    """Windows refuses to replace a file that is open."""
    path, opened = tmp_path / "run.traj", []
    open_trajectory, replace = recording._opened, Path.replace

    def watched(*arguments):
        opened.append(open_trajectory(*arguments))
        return opened[-1]

    def replace_if_closed(source, target):
        files = (getattr(one.backend, "_fd", None) or one.backend.fd for one in opened)
        assert all(file.closed for file in files)
        return replace(source, target)

    monkeypatch.setattr(recording, "_opened", watched)
    monkeypatch.setattr(Path, "replace", replace_if_closed)
    for kept, count in ((0, 4), (2, 1)):
        recorder = recording.Recorder(path)
        recorder.frames = kept
        for _ in range(count):
            recorder.write(Atoms("H", info={"run": kept}))
        recorder.close()
    assert [atoms.info["run"] for atoms in read(path, ":")] == [0, 0, 2]
