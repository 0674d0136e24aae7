"""OSQP tells of a failure, and of Ctrl-C, only in its status."""

import signal
from types import SimpleNamespace

import numpy as np
import osqp
import pytest

from atlasmith import AtlasmithError
from atlasmith.atlas import localize

# On a line the programme finds the ordinary mean, which here is 3.
PLACES = np.array([0.0, 1, 2, 9])
LINE = np.abs(PLACES[:, None] - PLACES)


@pytest.fixture
def interrupted(monkeypatch):
    """The first solve ends as OSQP's does when its own handler has taken Ctrl-C."""
    solve, pending = osqp.OSQP.solve, [osqp.SolverStatus.OSQP_SIGINT]

    def solving(self, **options):
        if pending:
            return SimpleNamespace(info=SimpleNamespace(status_val=pending.pop()))
        return solve(self, **options)

    monkeypatch.setattr(osqp.OSQP, "solve", solving)
    handler = signal.getsignal(signal.SIGINT)
    yield
    signal.signal(signal.SIGINT, handler)


def test_an_unfinished_solution_is_not_taken_for_the_centre(monkeypatch):
    monkeypatch.setattr(localize, "_MOST_ITERATIONS", 1)
    with pytest.raises(AtlasmithError, match="maximum iterations"):
        localize.distances_to_centre(LINE)


def test_ctrl_c_inside_the_solver_stops_the_work(interrupted):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        localize.distances_to_centre(LINE)


def test_a_program_that_handles_ctrl_c_hears_it_and_gets_the_whole_solution(interrupted):
    heard = []
    signal.signal(signal.SIGINT, lambda number, frame: heard.append(number))
    assert localize.distances_to_centre(LINE) == pytest.approx(np.abs(PLACES - 3), abs=0.05)
    assert heard == [signal.SIGINT]
