import shutil

import pytest
from cohorts import write_cohort

from atlasmith import Study
from atlasmith.core.threads import threads
from atlasmith_app.cli import main


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    """A folder with `scans`, and their `study`, built on one thread. Tests only read it."""
    home = tmp_path_factory.mktemp("original")
    table = write_cohort(home / "scans")
    with threads(1), Study.create(home / "study", table, clusters=2, quality="fast") as study:
        study.build()
    return home


@pytest.fixture
def home(original, tmp_path):
    """A test's own copy of `original`."""
    return shutil.copytree(original, tmp_path / "home")


@pytest.fixture
def study(home):
    with Study.open(home / "study") as opened:
        yield opened


@pytest.fixture(scope="session")
def expected(original):
    """The embedding and the atlases of the original."""
    with Study.open(original / "study", read_only=True) as study:
        return study.map().embedding, [study.atlas(cluster) for cluster in study.clusters()]


@pytest.fixture
def same_results(expected):
    def check(study):
        embedding, atlases = expected
        assert (study.map().embedding == embedding).all()
        for cluster, atlas in zip(study.clusters(), atlases, strict=True):
            assert (study.atlas(cluster).image.data == atlas.image.data).all()
            assert (study.atlas(cluster).segmentation.data == atlas.segmentation.data).all()

    return check


@pytest.fixture
def cli(capsys):
    """Runs the program, checks its exit status, and gives what it printed."""

    def run(*words, status=0):
        capsys.readouterr()
        found = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run
