"""What a table's cells mean to statistics, norms and the order of visits."""

import itertools

import numpy as np
import pytest

from atlasmith.analysis.norms.peers import Roster
from atlasmith.study.covariates import column, predictor, select
from atlasmith.study.state import State, Subject
from atlasmith.study.timeline import visits_of


def table(name, cells):
    subjects = (Subject(f"s{n}", "", covariates={name: cell}) for n, cell in enumerate(cells))
    return State("", subjects=tuple(subjects))


@pytest.mark.parametrize("code", [-999.0, -99.0, 999.0])
def test_a_code_for_a_missing_age_is_no_age(code):
    state = table("Age", [20.0, code, 82.0, 35.0])
    assert np.isnan(column(state, "age").values).tolist() == [False, True, False, False]
    assert select(state, ["age<40"]).tolist() == [True, False, False, True]
    assert [Roster(state).age(one) for one in state.subjects] == [20, None, 82, 35]


def test_the_same_number_among_its_like_is_a_value():
    assert column(table("volume", [640.0, 999.0, 910.0]), "volume").values[1] == 999


def test_a_sex_is_one_value_however_it_is_spelt():
    cells = ["F", "female", "M", "Male", "W", None]
    state = table("Sex", cells)
    assert predictor(state, "sex").levels == ("F", "M")
    for spelling in ("f", "Female"):
        assert np.flatnonzero(select(state, [f"sex={spelling}"])).tolist() == [0, 1, 4]
    assert len(predictor(table("site", cells), "site").levels) == 5


@pytest.mark.parametrize(("name", "later"), [("age", 8.5), ("age_months", 14), ("AgeWeeks", 34.09)])
def test_time_adds_to_a_baseline_age_in_that_ages_unit(name, later):
    visits = (Subject(f"v{t}", "", covariates={name: 8.0}, person="p", time=t) for t in (0.0, 0.5))
    state = State("", subjects=tuple(visits))
    assert Roster(state).age(state.subjects[1]) == pytest.approx(later)


@pytest.mark.parametrize("times", list(itertools.permutations([2.0, 0.0, None])))
def test_a_blank_time_leaves_the_others_in_their_order(times):
    visits = (Subject(f"p_v{n}", "", person="p", time=time) for n, time in enumerate(times))
    ordered = visits_of(State("", subjects=tuple(visits)), "p")
    assert len(ordered) == 3
    assert [visit.time for visit in ordered if visit.time is not None] == [0, 2]
