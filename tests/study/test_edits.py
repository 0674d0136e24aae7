from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from atlasmith import InputError
from atlasmith.study import edits
from atlasmith.study.state import Settings, State, Subject, corrects_bias
from atlasmith.study.statefile import FORMAT_1_SETTINGS, StateWriter, decode

FOLDER = Path("/studies/one").absolute()
IDS = [f"s{n}" for n in range(30)]
PLAIN = State(
    "one",
    subjects=tuple(
        Subject(id, str(FOLDER / id), covariates={"age": 20.0 + 2 * n, "sex": "FM"[n % 2]})
        for n, id in enumerate(IDS)
    ),
)
LABELLED = edits.assign_labels(PLAIN, {"s0": "a", "s1": "a", "s2": "b", "s3": "c"})


def test_labels_that_differ_in_case_or_spaces_are_one():
    state = edits.assign_labels(PLAIN, {"s0": "Young", "s1": " young ", "s2": ""})
    assert state.assignments == {"s0": "Young", "s1": "Young"}
    assert len(state.labels) == 1


def test_renaming_merging_and_deleting_carry_the_subjects_along():
    assert edits.rename_label(LABELLED, "a", "A").assignments["s1"] == "A"
    merged = edits.merge_labels(LABELLED, ["a", "b"], "b")
    assert merged.assignments == {"s0": "b", "s1": "b", "s2": "b", "s3": "c"}
    assert [label.name for label in merged.labels] == ["b", "c"]
    assert edits.delete_label(LABELLED, "a").assignments == {"s2": "b", "s3": "c"}


def test_any_number_of_labels_get_colours_of_their_own():
    state = edits.assign_labels(PLAIN, {id: f"label {id}" for id in IDS})
    assert len({label.color for label in state.labels}) == 30


@pytest.mark.parametrize(
    ("change", "arguments", "named"),
    [
        (edits.add_label, [" A"], "already a label 'A'"),
        (edits.add_label, [" "], "needs a name"),
        (edits.rename_label, ["a", "B"], "merge"),
        (edits.recolor_label, ["a", "red;"], "red;"),
        (edits.delete_label, ["z"], "'z'"),
        (edits.assign, [["ghost"], "a"], "ghost"),
        (edits.add_subjects, [[Subject("s4", "x")]], "s4"),
        (edits.merge_clusters, [["found:1", "found:1"]], "two clusters"),
        (edits.seed_labels, ["weight", {}], "age, sex"),
        (edits.seed_labels, ["age", {"ancient": (100, 200)}], "ancient"),
    ],
)
def test_a_wrong_edit_is_refused_by_name(change, arguments, named):
    with pytest.raises(InputError, match=named):
        change(LABELLED, *arguments)


@pytest.mark.parametrize(
    "setting",
    [{"clusters": 31}, {"clusters": 0}, {"neighbours": 1.5}, {"quality": "good"}, {"speed": 1}],
)
def test_a_wrong_setting_is_refused(setting):
    ((name, value),) = setting.items()
    with pytest.raises(InputError, match=f"{value}|{name}"):
        edits.configure(PLAIN, **setting)


def test_seeds_are_drawn_from_each_range_and_spare_given_labels():
    groups = {"young": (20, 40), "old": (70, 200)}
    state = edits.seed_labels(LABELLED, "Age", groups, count=6, seed=1)
    drawn = {name: {i for i, n in state.assignments.items() if n == name} for name in groups}
    assert drawn == {"young": set(IDS[4:10]), "old": set(IDS[25:])}
    draws = [edits.seed_labels(PLAIN, "sex", {"f": "F"}, 5, seed).assignments for seed in (0, 0, 1)]
    assert draws[0] == draws[1] != draws[2]
    assert set(draws[2]) < set(IDS[::2])


names = st.sampled_from(["a", "B", " b", "../x", "<b>", "=1+1", "年", "", "c", "\udcff\n"])
subjects = st.lists(st.sampled_from(IDS), max_size=4)
clusters = st.sampled_from(["found:1", "found:2", "split:1", "label:a", "label:b", "label:c"])
changes = st.one_of(
    st.tuples(st.just(edits.assign), subjects, names | st.none()),
    st.tuples(st.just(edits.rename_label), names, names),
    st.tuples(st.just(edits.merge_labels), st.lists(names, max_size=2), names),
    st.tuples(st.just(edits.delete_label), names),
    st.tuples(st.just(edits.rename_cluster), clusters, names),
    st.tuples(st.just(edits.recolor_cluster), clusters, st.just("#A0b1C2")),
    st.tuples(st.just(edits.merge_clusters), st.lists(clusters, max_size=3)),
    st.tuples(st.just(edits.split_cluster), clusters),
    st.tuples(st.just(edits.move_subjects), subjects, clusters),
    st.tuples(st.sampled_from([edits.exclude, edits.remove_subjects]), subjects),
)


@given(st.lists(changes, max_size=15))
def test_any_edits_give_a_state_that_is_read_back_as_it_was_saved(sequence):
    state, writer = LABELLED, StateWriter(FOLDER)
    for change, *arguments in sequence:
        try:
            state = change(state, *arguments)
        except InputError:
            continue
        assert set(state.assignments.values()) <= {label.name for label in state.labels}
        assert decode(writer.encode(state), FOLDER / "study.json").state == state


def members(study):
    return {cluster.name: set(cluster.members) for cluster in study.clusters()}


def test_clusters_split_merge_and_take_subjects_and_say_who_moved(study):
    start = study.clusters()
    young, old = start.of("s0"), start.of("s1")
    study.edit(edits.split_cluster, old.id)
    three = study.clusters()
    assert set(three[old.id].members) | set(three[2].members) == set(old.members)
    assert three.moved_since(start) == list(three[2].members)
    assert len({cluster.color for cluster in three}) == 3

    study.edit(edits.merge_clusters, [young.id, three[2].id])
    study.edit(edits.rename_cluster, young.id, "most")
    assert members(study)["most"] == {*young.members, *three[2].members}

    study.edit(edits.reset_clusters)
    study.edit(edits.move_subjects, ["s0"], old.id)
    assert study.clusters().moved_since(start) == ["s0"]


def test_naming_the_found_clusters_by_labels_moves_nobody(study):
    start = study.clusters()
    study.import_labels({"s1": "old", "s0": "young"})
    assert study.clusters().moved_since(start) == []


def test_a_label_wins_over_an_earlier_move_and_a_later_move_changes_the_label(study):
    study.import_labels({"s0": "young", "s1": "old", "s2": "young"})
    study.edit(edits.move_subjects, ["s2", "s4"], "label:old")
    assert study.state.assignments["s2"] == "old"
    assert "s4" not in study.state.assignments
    assert {"s2", "s4"} < members(study)["old"]
    study.label(["s4"], "young")
    assert "s4" in members(study)["young"]


def test_merging_the_last_two_labels_clusters_leaves_one_cluster(study):
    study.import_labels({"s0": "young", "s1": "old"})
    study.edit(edits.merge_clusters, ["label:old", "label:young"])
    assert list(members(study)) == ["old"]


def test_labels_come_back_from_their_table_as_they_were(study, tmp_path):
    labels = {"s0": "=1+1", "s1": "../x", "s2": '<b>, "y"'}
    study.import_labels(labels)
    study.export_labels(tmp_path / "labels.csv")
    study.label(labels, None)
    study.import_labels(tmp_path / "labels.csv")
    assert study.state.assignments == labels


def test_advice_names_an_unlabelled_subject_and_judges_the_labels(study):
    assert study.held_out_accuracy() is None
    study.import_labels({f"s{n}": "old" if n % 2 else "young" for n in range(6)})
    assert study.held_out_accuracy() == 1
    assert study.next_to_label(skip=["s6"]) == "s7"
    study.import_labels({"s0": "old", "s1": "young"})
    assert study.held_out_accuracy() < 1


def test_heads_are_corrected_unless_n4_is_refused_and_old_studies_follow_brain():
    new, old = State("new"), State("old", settings=Settings(**FORMAT_1_SETTINGS))
    assert [corrects_bias(state.settings) for state in (new, old)] == [None, False]
    for n4 in (True, False, None):
        assert corrects_bias(edits.configure(edits.configure(new, n4=False), n4=n4).settings) is n4
    assert corrects_bias(edits.configure(old, brain="auto").settings) is None
    assert corrects_bias(edits.configure(old, brain="auto", n4=False).settings) is False
    assert edits.configure(new, brain="off").settings.correct_heads is False
