import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real scans: skips when none is named, and fails when it is not there."""
    named = os.environ.get("ATLASMITH_DATA")
    if not named:
        pytest.skip("set ATLASMITH_DATA to the folder of real scans")
    folder = Path(named).resolve()
    if not (folder / "oasis-slices" / "subjects.csv").is_file():
        pytest.fail(f"ATLASMITH_DATA names {folder}, which does not hold the real scans")
    return folder
