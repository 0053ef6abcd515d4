import math
import os
import time

import pytest

from ase_pso.cli import console
from ase_pso.report.figures import drawn
from ase_pso.report.plots import _convergence
from ase_pso.runtime.processes import delegated, second_process
from ase_pso.runtime.progress import activity, status, tracked


def test_the_second_process_does_the_work_and_ends_with_its_block():
    with second_process():
        other = delegated(os.getpid)
    assert other != os.getpid() == delegated(os.getpid)
    with pytest.raises(ProcessLookupError):
        os.kill(other, 0)


def test_a_picture_is_the_same_from_either_process():
    arguments = _convergence, [[1, 9.0], [4, 2.0]], 6, [2.0, 3.0]
    with second_process("ase_pso.report.figures"):
        picture = drawn(*arguments)
        assert delegated(os.getpid) != os.getpid()
    assert picture == drawn(*arguments)


def test_the_command_goes_on_alone_if_the_second_process_dies():
    with second_process():
        os.kill(delegated(os.getpid), 9)
        assert delegated(math.sqrt, 4) == 2
        assert delegated(os.getpid) == os.getpid()


def test_an_error_in_the_second_process_is_raised_here():
    with second_process(), pytest.raises(ValueError):
        delegated(math.sqrt, -1)


def test_the_status_names_each_activity_and_counts_its_parts():
    with activity("validating"), activity("phonons"):
        seen = [status()[0] for _ in tracked("ab")]
    assert seen == ["Validating, phonons (0 of 2)", "Validating, phonons (1 of 2)"]
    assert status() is None


def test_a_log_hears_of_a_long_step(monkeypatch, capsys):
    monkeypatch.setattr(console, "_BETWEEN_LINES", 0.02)
    printed, deadline = "", time.monotonic() + 30
    with console.shown_activities(), activity("fitting the ensemble", 32):
        while not printed and time.monotonic() < deadline:
            time.sleep(0.02)
            printed = capsys.readouterr().err
    assert printed.startswith("Fitting the ensemble (0 of 32): ")
