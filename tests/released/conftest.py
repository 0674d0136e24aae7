"""What commits 361e15f and b3fedb5 promised. These tests may grow, and may not be loosened."""

import zipfile
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def unpack(tmp_path_factory):
    """Gives a new folder with the content of one of the archives that `make_studies.py` wrote."""

    def unpacked(name):
        home = tmp_path_factory.mktemp(name)
        with zipfile.ZipFile(Path(__file__).parent / "studies" / f"{name}.zip") as archive:
            archive.extractall(home)
        return home

    return unpacked
