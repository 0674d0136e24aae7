"""What commits 361e15f and b3fedb5 promised. These tests may grow, and may not be loosened."""

import json
import zipfile
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def unpack(tmp_path_factory):
    """Gives a new folder with the content of one of the archives that `make_studies.py` wrote.

    Lesion masks have since changed the results. So "lesions" is the study of contrasts as it was
    saved, and "contrasts" is the same study without those masks.
    """

    def unpacked(name):
        home, stem = tmp_path_factory.mktemp(name), name.replace("lesions", "contrasts")
        with zipfile.ZipFile(Path(__file__).parent / "studies" / f"{stem}.zip") as archive:
            archive.extractall(home)
        if name == "contrasts":
            fields = json.loads((home / "study/study.json").read_text())
            for subject in fields["subjects"]:
                del subject["contrasts"]["lesion"]
                if not subject["contrasts"]:
                    del subject["contrasts"]
            (home / "study/study.json").write_text(json.dumps(fields))
        return home

    return unpacked
