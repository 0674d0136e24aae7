import re
import subprocess
import sys

import pytest
from phantoms import phantom


def atlasmith(*arguments):
    command = [sys.executable, "-m", "atlasmith_app.cli", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_register_writes_its_files_and_names_a_bad_input(tmp_path):
    scans = [tmp_path / "a.nii.gz", tmp_path / "b.nii.gz"]
    for seed, path in enumerate(scans):
        phantom(seed=seed)[0].save(path)
    assert (
        atlasmith("register", *scans, "-o", tmp_path / "out", "--quality", "fast").returncode == 0
    )
    assert (tmp_path / "out" / "inverse_warp.nii.gz").exists()
    scans[1].write_bytes(scans[1].read_bytes()[:500])
    refused = atlasmith("register", *scans, "-o", tmp_path / "out")
    assert refused.returncode == 2
    assert re.search(r"b\.nii\.gz .*truncated", refused.stderr)
    assert "Traceback" not in refused.stderr
