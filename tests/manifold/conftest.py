import pytest
from cohorts import write_subject

from atlasmith import Study
from atlasmith_app.cli import main


@pytest.fixture(scope="session")
def ageing(tmp_path_factory):
    """A folder with a `study` of 20 phantoms whose ventricles grow with age."""
    home = tmp_path_factory.mktemp("ageing")
    rows = ["id,image,segmentation,age,group,stage,grade,site,note,score"]
    for n in range(20):
        write_subject(home, f"s{n}", 0.6 + 0.05 * n, seed=n, size=48)
        stage, grade = ("early", "later", "last")[n // 7], ("mild", "moderate", "severe")[n // 7]
        score = "" if n % 5 == 0 else 30 - n + n % 3
        covariates = f"{20 + 3 * n},{'AB'[n >= 10]},{stage},{grade},1,note {n},{score}"
        rows.append(f"s{n},s{n}.nii.gz,s{n}_seg.nii.gz,{covariates}")
    (home / "subjects.csv").write_text("\n".join(rows) + "\n")
    labels = {"s0": "young", "s3": "young", "s16": "old", "s19": "old"}
    with Study.create(home / "study", home / "subjects.csv", labels=labels, quality="fast") as made:
        made.build()
    return home


@pytest.fixture(scope="session")
def ageing_study(ageing):
    with Study.open(ageing / "study", read_only=True) as study:
        yield study


@pytest.fixture
def command(ageing, capsys):
    """Runs a command on the ageing study, and gives its exit status and all that it printed."""

    def run(name, *words):
        status = main([name, str(ageing / "study"), *map(str, words)])
        return status, "".join(capsys.readouterr())

    return run
