"""The checkpoint files from which an interrupted command is resumed."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ase_pso.cli.common import batch_options, set_aside
from ase_pso.cli.console import notify
from ase_pso.cli.folders import output_folder
from ase_pso.errors import InputError
from ase_pso.io.files import read_versioned
from ase_pso.runtime.driver import Driver, OtherRunError
from ase_pso.runtime.ranks import ranks_of

Run = TypeVar("Run", bound=Driver)


class Checkpoints:
    """The checkpoint files of a command: one for its run, and one for each fold of a fit."""

    def __init__(self, options: Namespace, name: str, kind: type[Driver]) -> None:
        self._options, self._ranks, self._kind = options, ranks_of(None), kind
        self.path = Path(options.out, name)

    def _content(self, path: Path) -> dict[str, Any]:
        return read_versioned(path, self._kind.restart_kind, self._kind.restart_version)

    def seed(self) -> Any:
        """Return the seed of the run to resume, if there is one."""
        resumes = self._options.resume
        return self._ranks.from_leader(
            lambda: self._content(self.path).get("seed") if resumes and self.path.exists() else None
        )

    def _folds(self) -> list[Path]:
        paths = self.path.parent.glob(f"{self.path.stem}-fold-*.json")
        return sorted(path for path in paths if len(path.suffixes) == 1)

    def _clear(self) -> None:
        """Make room for a new run, but keep the checkpoint of one that has not ended."""
        paths, is_finished = [*filter(Path.exists, [self.path]), *self._folds()], False
        with suppress(InputError):
            is_finished = all(self._content(path).get("finished") for path in paths)
        if is_finished:
            for path in paths:
                path.unlink()
        else:
            kept, *_ = map(set_aside, paths)
            notify(f"Without --resume a new run starts. The unfinished one is kept in {kept}.")

    def opened(self, make: Callable[..., Run]) -> Run:
        """Return the run that ``make`` gives for the keywords of a Driver, resumed if asked."""
        keywords = batch_options(self._options)
        if not (self._options.resume and self._ranks.from_leader(self.path.exists)):
            run = make(**keywords)  # first, so that bad input leaves the folder as it was
            output_folder(self._options.out)
            self._ranks.from_leader(self._clear)
            run.restart = self.path
            if self._options.resume:
                notify(f"There is no {self.path} yet, so the run starts from the beginning.")
            return run
        try:
            run = make(restart=self.path, **keywords)
        except OtherRunError as error:
            raise InputError(
                f"{self.path}: written for another {error.what}; leave out --resume to start anew"
            ) from None
        notify(f"Going on from step {run.nsteps} in {self.path}.")
        return run

    def of_fold(self, fold: int, folds: int) -> dict[str, Any]:
        """Return the keywords for the run of one fold."""
        path = self.path.with_stem(f"{self.path.stem}-fold-{fold + 1}-of-{folds}")
        return {"restart": path, **batch_options(self._options)}
