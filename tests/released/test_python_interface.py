"""The documented Python interface, as released. It may be added to, and not taken from."""

import inspect
import json
from importlib import import_module
from operator import attrgetter

import numpy as np
import pytest
from cohorts import write_cohort

import atlasmith
from atlasmith.errors import AtlasmithError, Cancelled, InputError

# For each module, or kind of object in the fixture `objects`: a line of names, or one signature.
PROMISED = {
    "atlasmith": """
        AtlasmithError InputError Image Segmentation Study __version__
        Image(data, affine)
        Segmentation(data, affine)
        read_image(path)
        read_segmentation(path)
        read_points(path)
        register(fixed, moving, quality="standard", align="affine")
        align_segmentations(segmentations, output=None, *, start="auto", region_weights=None)
        align_segmentations(segmentations, output=None, *, rigid=False, deformable=False)
        align_segmentations(segmentations, output=None, *, shape_model=False, model_regions=None)
        mean_shape(shapes, output=None, *, region=None, centres=None, regularisation=None)
        mean_shape(shapes, output=None, *, weights=None, keep_size=False)
        Study.create(folder, inputs, *, table=None, labels=None, name=None, skip_bad=False)
        Study.open(folder, *, read_only=False)
    """,
    "atlasmith.errors": "AtlasmithError InputError Cancelled",
    "atlasmith.parallel": "threads(count)",
    "atlasmith.progress": """
        Monitor(on_progress=None)
        Monitor.cancel(self)
        monitored(monitor)
        report(stage, done, total)
        checkpoint()
    """,
    "atlasmith.study.edits": """
        add_label(state, name, color=None)
        rename_label(state, name, new_name)
        recolor_label(state, name, color)
        merge_labels(state, names, into)
        delete_label(state, name)
        seed_labels(state, covariate, groups, count=20, seed=0)
        rename_cluster(state, cluster, name)
        recolor_cluster(state, cluster, color)
        merge_clusters(state, clusters)
        split_cluster(state, cluster)
        move_subjects(state, subjects, cluster)
        reset_clusters(state)
        remove_subjects(state, subjects)
        rename_study(state, name)
    """,
    "study": """
        state read_only notes scheduler __enter__ __exit__
        close()
        build(*, atlases=True, skip_bad=False)
        map()
        clusters()
        weights(cluster)
        position(cluster)
        preview(cluster)
        realize(cluster)
        atlas(cluster)
        cached_atlas(cluster)
        transforms(cluster)
        subject_view(subject, cluster=None, *, warped=False)
        log_jacobian(subject, cluster=None)
        mean_shape(cluster, region=None)
        shape_model(cluster)
        next_to_label()
        held_out_accuracy()
        export(folder, *, transforms=False, meshes=False, overwrite=False)
        estimate()
        cache_size()
        prune_cache()
        clear_cache()
        label(subjects, label)
        import_labels(labels)
        export_labels(path)
        import_regions(path)
        configure()
        add(inputs, *, table=None, skip_bad=False)
        exclude(subjects)
        include(subjects)
        check_files()
        relink(folder)
        copy(folder)
        edit(change, *args, **kwargs)
        apply(state)
        place(image, *, mask=None)
        segment(image, *, quality="standard", truth=None, mask=None)
        synthesize(at=None, *, where=None)
        synthesizer()
        regress(covariate, *, controls=(), subset=(), orders=None)
        stats(folder=None, *, covariates=None, controls=(), subset=(), orders=None)
        state.covariate(name)
    """,
    "image": "data affine \n save(path)",
    "segmentation": "data affine \n save(path)",
    "registration": "warp_image(image) \n warp_segmentation(segmentation, nearest=False)",
    "map": "ids embedding eigenmap distances edges similarity flags",
    "clusters": """
        membership confidence __len__ __iter__ __getitem__
        of(subject)
        moved_since(before)
    """,
    "cluster": "id number name color members",
    "atlas": """
        image.data mean.data variance.data segmentation.data
        probabilities.of(region)
    """,
    "preview": "image.data",
    "transform": "map_points(points) \n resample(image, grid, order=1) \n inverse(grid=None)",
    "subject view": "image.data segmentation.data",
    "log Jacobian": "data affine",
    "estimate": "seconds disk_bytes",
    "file check": "missing changed",
    "placement": """
        id cluster confidence coordinates projection_distance percentile outlier similar
        projection difference
    """,
    "segmented": "segmentation.data",
    "synthesized": "image.data segmentation.data",
    "synthesizer": """
        at(point)
        where(values)
        along(covariate, count=25, span=None, fixed=None)
        grid(axes=(0, 1), count=5)
        morph(mixture)
    """,
    "mixture": "weights warning",
    "statistics": "fit regressions outliers skipped",
    "regression": "manifold pca direction \n table()",
    "alignment": """
        segmentation.data aligned transforms before.of_image after.of_image
        probabilities.of(region)
        shape_model()
    """,
    "shape model": "shape(scores=())",
    "cluster's shape model": "shape(scores=())",
    "mean shape": "mean centres modes.scores \n subject_to_mean(index)",
    "cluster's mean shape": "mean centres modes.scores \n subject_to_mean(index)",
}

# Added by commit b3fedb5.
PROMISED_LATER = {
    "atlasmith": """
        register(fixed, moving, *, metric="auto", linear=False, brain="auto")
        register(fixed, moving, *, fixed_mask=None, moving_mask=None)
        apply(folder, image, inverse=False, like=None)
        prepare_scan(image, *, mask=None, template=None, n4=None)
        Study.create(folder, inputs, *, id_column=None, contrast=None, **settings)
    """,
    "atlasmith.cohort.finding": """
        find_cohort(inputs, table=None, *, scans=None, segmentations=None, id_column=None)
        find_cohort(inputs, table=None, *, drive=None, voxels=True)
    """,
    "study": """
        state.contrasts
        label(subjects, label, *, person=False)
        add(inputs, *, id_column=None)
        retry(subjects)
        set_mask(subject, mask)
        live_atlas(cluster)
        atlas(cluster, contrast=None)
        preview(cluster, contrast=None)
        subject_view(subject, cluster=None, *, tissues=True, contrast=None)
        volumes(path=None, *, parcellation=True)
        compare(folder=None, **asked)
        norms(where=(), *, age_column=None, sex_column=None)
        save_centiles(centiles, folder)
        change(person, folder=None, *, visits=None)
        in_space(cluster=None, *, subject=None)
        assess()
        results()
        place(image, *, covariates=None)
        synthesize(at=None, *, contrast=None)
        regress(covariate, *, categories=())
        stats(folder=None, *, categories=())
    """,
    "registration": "doubt match metric \n inverse()",
    "prepared": "mask brain tissues warning",
    "map": "scan_flags",
    "clusters": "label_axes",
    "atlas": "mask live",
    "assessment": "validation.right validation.tested reliability warnings summary",
    "placement": "doubt estimated",
    "statistics": "axes",
    "synthesizer": "ends(axis) \n in_contrast(contrast)",
    "contrast atlas": "image.data mean.data variance.data weights",
    "contrasts": "fit(subject, name)",
    "contrast's fit": "pose match",
    "in space": "to_space(points) \n from_space(points)",
    "comparison": """
        design.title summary notes effect.data t.data p.data background.data regions peaks
        region_table()
        peak_table()
        maps.read()
    """,
    "compared region": "name effect low high q",
    "norms": """
        of(who, *, age=None, sex=None, person=None, segmentation=None, mask=None, map=True)
    """,
    "centiles": """
        headline largest warnings regions peers.ids map
        table()
        region(which)
        curve(which)
        position(which)
        on_scan(image)
        in_space()
    """,
    "centile": "centile chance",
    "change": "brain.percent \n per_year(part)",
}

# Each setting's default, and then its other values.
SETTINGS = {
    "clusters": ["auto", 2],
    "neighbours": [10, 3],
    "distance": ["morphometry", "jacobian", "gerber", "xie", "intensity", "pairwise", "all-pairs"],
    "center": ["mean", "median"],
    "weighting": ["manifold", "equal"],
    "quality": ["standard", "fast", "best"],
    "align": ["affine", "rigid"],
    "n4": [False, True],
}
LATER_SETTINGS = {
    "brain": ["auto", "off"],
    "denoise": ["auto", "off"],
    "remove": [(), ("age",)],
    "spacing": [None, 8.0],
    "symmetric": [False, True],
    "join_visits": [True, False],
    "drive": [None, "T1w"],
    "space": [None],
    "parcellation": [None],
    "template": [None],
}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("scans"), count=3, size=28)


@pytest.fixture(scope="module")
def objects(unpack, table):
    """How to come by each kind of object, as the manual does."""
    scan, regions = table.parent / "s1.nii.gz", sorted(table.parent.glob("*_seg.nii.gz"))
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    outlines = [np.column_stack([width * np.cos(angles), np.sin(angles)]) for width in (2, 3, 4)]
    with (
        atlasmith.Study.open(unpack("slices") / "study") as study,
        atlasmith.Study.open(unpack("segmentations") / "study") as of_segmentations,
        atlasmith.Study.open(unpack("points") / "study") as of_points,
        atlasmith.Study.open(unpack("contrasts") / "study") as of_contrasts,
        atlasmith.Study.open(unpack("visits") / "study") as of_visits,
    ):
        yield {
            "prepared": lambda: atlasmith.prepare_scan(scan),
            "assessment": lambda: study.assess(),
            "contrast atlas": lambda: of_contrasts.atlas("old", "T2w"),
            "contrasts": lambda: of_contrasts.results().contrasts(),
            "contrast's fit": lambda: of_contrasts.results().contrasts().fit("s1", "T2w"),
            "in space": lambda: of_contrasts.in_space(subject="s1"),
            "comparison": lambda: study.compare(covariate="age", permutations=20),
            "compared region": lambda: study.compare(covariate="age", permutations=20).regions[0],
            "norms": lambda: of_segmentations.norms(),
            "centiles": lambda: of_segmentations.norms().of("s1"),
            "centile": lambda: of_segmentations.norms().of("s1").regions[0],
            "change": lambda: of_visits.change("p0"),
            "study": lambda: study,
            "image": lambda: atlasmith.read_image(scan),
            "segmentation": lambda: atlasmith.read_segmentation(regions[0]),
            "registration": lambda: atlasmith.register(*[atlasmith.read_image(scan)] * 2),
            "map": lambda: study.map(),
            "clusters": lambda: study.clusters(),
            "cluster": lambda: study.clusters()["old"],
            "atlas": lambda: study.atlas("old"),
            "preview": lambda: study.preview("old"),
            "transform": lambda: dict(study.transforms("old"))["s9"],
            "subject view": lambda: study.subject_view("s9", "old"),
            "log Jacobian": lambda: study.log_jacobian("s9", "old"),
            "estimate": lambda: study.estimate(),
            "file check": lambda: study.check_files(),
            "placement": lambda: study.place(scan),
            "segmented": lambda: study.segment(scan),
            "synthesized": lambda: study.synthesize(where={"age": 78}),
            "synthesizer": lambda: study.synthesizer(),
            "mixture": lambda: study.synthesizer().at([0.1, -0.05]),
            "statistics": lambda: study.stats(),
            "regression": lambda: study.regress("age"),
            "alignment": lambda: atlasmith.align_segmentations(regions),
            "shape model": lambda: atlasmith.align_segmentations(regions).shape_model(),
            "cluster's shape model": lambda: of_segmentations.shape_model("small"),
            "mean shape": lambda: atlasmith.mean_shape(outlines),
            "cluster's mean shape": lambda: of_points.mean_shape(of_points.clusters()[0]),
        }


def broken_promises(function, promised):
    """What stops a call that suits the `promised` arguments from meaning what it did."""
    then, now = inspect.signature(eval(f"lambda {promised}: None")), inspect.signature(function)
    positions = [name for name, p in now.parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    for position, (name, old) in enumerate(then.parameters.items()):
        new = now.parameters.get(name)
        if old.kind in (old.VAR_POSITIONAL, old.VAR_KEYWORD):
            if all(p.kind is not old.kind for p in now.parameters.values()):
                yield f"{old} is gone"
        elif new is None or new.kind not in (old.kind, old.POSITIONAL_OR_KEYWORD):
            yield f"{name} is gone, or is passed in another way"
        elif old.kind is old.POSITIONAL_OR_KEYWORD and positions.index(name) != position:
            yield f"{name} has moved"
        elif old.default is not old.empty and new.default != old.default:
            yield f"{name} has another default"
    for name, new in now.parameters.items():
        gathers = new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        if name not in then.parameters and new.default is new.empty and not gathers:
            yield f"{name} is new, and required"


@pytest.mark.parametrize("owner", PROMISED | PROMISED_LATER)
def test_every_name_and_argument_is_still_there(owner, objects):
    found = import_module(owner) if owner.startswith("atlasmith") else objects[owner]()
    promised = f"{PROMISED.get(owner, '')}\n{PROMISED_LATER.get(owner, '')}"
    for line in map(str.strip, promised.splitlines()):
        names, is_call, arguments = line.partition("(")
        for name in names.split():
            member = attrgetter(name)(found)
            if is_call:
                assert list(broken_promises(member, arguments[:-1])) == [], name


@pytest.mark.parametrize(
    ("later", "is_kept"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda a, renamed=1, *, c=2: None, False),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
    ],
)
def test_only_additions_keep_a_promise(later, is_kept):
    assert (list(broken_promises(later, "a, b=1, *, c=2")) == []) is is_kept


def test_a_star_import_brings_the_released_names():
    names = "AtlasmithError Image InputError Segmentation Study align_segmentations mean_shape"
    names += " read_image read_points read_segmentation register apply prepare_scan"
    assert set(names.split()) <= set(atlasmith.__all__)


def test_errors_are_caught_as_they_were():
    assert (atlasmith.AtlasmithError, atlasmith.InputError) == (AtlasmithError, InputError)
    assert issubclass(InputError, AtlasmithError) and issubclass(InputError, ValueError)
    assert issubclass(Cancelled, AtlasmithError)


def test_the_settings_have_their_defaults_and_take_every_value(table, tmp_path):
    def saved(folder):
        return json.loads((tmp_path / folder / "study.json").read_text())["settings"]

    last = {name: values[-1] for name, values in SETTINGS.items()}
    atlasmith.Study.create(tmp_path / "given", table, **last).close()
    assert last.items() <= saved("given").items()
    with atlasmith.Study.create(tmp_path / "plain", table) as study:
        for name, (default, *others) in SETTINGS.items():
            assert saved("plain")[name] == default
            for value in others:
                study.configure(**{name: value})
                assert saved("plain")[name] == value


def test_the_later_settings_have_their_defaults_and_take_every_value(tmp_path):
    table = write_cohort(tmp_path / "scans", count=4, size=28)
    with atlasmith.Study.create(tmp_path / "study", table, recipe=1) as study:
        study.configure(recipe=2)
        assert study.state.settings.recipe == 2
        for name, (default, *others) in LATER_SETTINGS.items():
            assert getattr(study.state.settings, name) == default
            for value in others:
                study.configure(**{name: value})
                assert getattr(study.state.settings, name) == value
