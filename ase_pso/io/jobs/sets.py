"""The frames that a job names, read and divided into sets."""

from collections.abc import Iterator
from dataclasses import fields

from ase import Atoms

from ase_pso.errors import InputError, unknown
from ase_pso.fitting.frame_sets import FrameSet, anchor_of, prepared
from ase_pso.io.jobs.job import READING, Job, files_of
from ase_pso.io.readers.parsed import ReadOptions
from ase_pso.io.readers.reading import read_frames
from ase_pso.references.divided import in_full
from ase_pso.references.frames import Reference, as_references
from ase_pso.references.selection import train_test_split, widest_spread
from ase_pso.runtime.ranks import ALONE, Ranks


class Sets:
    """The training and test sets of a job.

    ``tests`` holds, by name, the frames that are held out and the frame that they are relative to.
    The training frames are divided among ``ranks``.
    """

    def __init__(self, job: Job, seed: int, ranks: Ranks = ALONE) -> None:
        self.job, self.seed, self._ranks = job, seed, ranks
        self.tests: dict[str, tuple[list[Reference], Reference | None]] = {}
        self.training = list(self._sets())

    def _sets(self) -> Iterator[FrameSet]:
        job, entries = self.job, self.job.get("data", [])
        fraction, spare = job.get("validation", {}).get("test_fraction"), list[Atoms]()
        names: set[str] = set()
        for index, entry in enumerate(entries):
            is_test = entry.get("test", False)
            alike = [other for other in entries if other.get("test", False) == is_test]
            name = "test" if is_test else "training"
            name = entry.get("name", name if len(alike) == 1 else f"{name} {index + 1}")
            with job.at("data", index):
                if not files_of(entry):
                    raise InputError("files is missing")
                if name in names:
                    raise InputError(f"the name {name!r} is taken")
                names.add(name)
            with job.at("data", index, "files"):
                options = ReadOptions(**{k: entry[k] for k in READING if k in entry})
                frames = read_frames([files_of(entry)], options, ALONE if is_test else self._ranks)
            if "config_type" in entry:
                with job.at("data", index, "config_type"):
                    frames = _of_types(frames, entry["config_type"])
            settings = {f.name: entry[f.name] for f in fields(FrameSet) if f.name in entry}
            settings["name"], anchor = name, None
            if "reference" in entry:
                with job.at("data", index, "reference"):
                    anchor = anchor_of(as_references(frames), entry["reference"])
            if "select" in entry:
                with job.at("data", index, "select"):
                    frames = widest_spread(frames, entry["select"])
            if is_test:
                self.tests[name] = as_references(frames), anchor
                continue
            if fraction is not None and len(frames) > 1:
                with job.at("validation", "test_fraction"):
                    frames, held = train_test_split(frames, fraction, self.seed)
                if anchor is None:
                    spare += held
                else:
                    first, *others = in_full([anchor, *as_references(held)])
                    self.tests[f"{name} held out"] = others, first
            if anchor is not None:
                frames = [anchor.atoms, *(atoms for atoms in frames if atoms is not anchor.atoms)]
                settings["reference"] = 0
            yield self._checked(FrameSet(frames, **settings), index)
        if spare:
            self.tests["held out"] = list(in_full(as_references(spare))), None

    def _checked(self, frame_set: FrameSet, index: int) -> FrameSet:
        """Refuse now what an Objective would, when the line that is wrong can still be named."""
        job = self.job
        defaults = FrameSet((), **{"loss": "squared"} | job.get("objective", {}))
        try:
            with job.at("data", index):
                prepared(frame_set, defaults)
        except InputError:
            if frame_set.targets is None:
                with job.at("objective"):  # the fault lies there if the defaults alone fail too
                    prepared(FrameSet(frame_set.frames), defaults)
            raise
        return frame_set


def _of_types(frames: list[Atoms], wanted: str | list[str]) -> list[Atoms]:
    wanted = [wanted] if isinstance(wanted, str) else list(map(str, wanted))
    labels = [atoms.info.get("config_type", "") for atoms in frames]
    for name in set(wanted or [""]) - set(labels):
        raise unknown("config_type", name, sorted(set(labels) - {""}))
    return [atoms for atoms, label in zip(frames, labels, strict=True) if label in wanted]
