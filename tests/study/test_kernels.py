import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import atlasmith

HERE = Path(__file__).parent


@pytest.mark.slow
def test_the_warm_up_reaches_every_kernel_with_the_types_that_studies_use(tmp_path):
    package = Path(atlasmith.__file__).parent
    done = subprocess.run(
        [sys.executable, HERE / "kernels.py", tmp_path],
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(HERE.parent), *sys.path])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    source = "".join(file.read_text("utf-8") for file in package.rglob("*.py"))
    declared = len(re.findall(r"^\s*@(kernel|inlined)\b", source, re.MULTILINE))
    assert json.loads(done.stdout) == {"kernels": declared, "not reached": [], "other types": []}
