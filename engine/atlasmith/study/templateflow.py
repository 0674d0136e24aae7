"""TemplateFlow's templates and atlases as files. Those that are missing are downloaded.

Its client keeps an empty file for everything that can be downloaded, so the folder is the list.
Files that are already there need no network.
"""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import platformdirs

from atlasmith.cohort.bids import entities
from atlasmith.core.errors import InputError, some
from atlasmith.core.files import atomic_file
from atlasmith.core.progress import checkpoint, report

CEREBRA_SPACE = "MNI152NLin2009cSym"

_SERVER = "https://templateflow.s3.amazonaws.com"
_PATIENCE = 10  # Seconds without an answer.
_NAME = re.compile(r"[A-Za-z0-9]+(:[A-Za-z0-9-]+)*")
_CONTRASTS = (
    "T1w",
    "T2w",
    "T2star",
    "PD",
    "UNIT1",
)  # In order of preference, after the study's own.
_TABLE_NAMES = {"CerebrA": "CerebA"}  # TemplateFlow misspells this table's name.
_LAYOUT = {"tpl", "cohort", "res"}  # The entities that do not say what a file shows.
# So that the way to named regions can be told in full, before the client has filled the folder.
_CEREBRA_FILES = (
    *("res-1_T1w.nii.gz", "res-1_desc-brain_mask.nii.gz"),
    *("res-1_atlas-CerebrA_dseg.nii.gz", "atlas-CerebA_dseg.tsv"),
)


class _Unlisted(InputError):
    """The folder lists no such file, though a newer list may."""


def home() -> Path:
    """The folder that the client uses too."""
    named = os.environ.get("TEMPLATEFLOW_HOME")
    return Path(named or platformdirs.user_cache_dir("templateflow")).absolute()


def is_name(text: str) -> bool:
    """Whether a text has the form of `MNIInfant:cohort-2` or `Schaefer2018:100Parcels7Networks`."""
    return bool(_NAME.fullmatch(text))


def find(
    space: str, contrast: str, atlas: str | None = None, download: bool = False
) -> dict[str, Path]:
    """A template's "image" and "mask", and an atlas's "regions" and "table", where they exist.

    `atlas` alone is looked for if `contrast` is empty.
    """

    def choose() -> dict[str, Path]:
        listed = _listed(space)
        found = _template(listed, space, contrast, download) if contrast else {}
        return found | (_atlas(listed, space, atlas) if atlas else {})

    try:
        files = choose()
    except _Unlisted as error:
        if not download:
            raise InputError(f"{error} {_again(space)}") from None
        fill()
        files = choose()
    absent = [path for path in files.values() if not _is_there(path)]
    if absent and download:
        _download(absent)
    elif absent:
        raise InputError(f"{_by_hand(absent)}\nOr let Atlasmith do it. {_again(space)}")
    return files


def missing(space: str, contrast: str, atlas: str) -> list[Path]:
    """The files that `find` would download for a space and an atlas that the folder lists."""
    listed = _listed(space)
    files = _template(listed, space, contrast, True) if contrast else {}
    return [path for path in (files | _atlas(listed, space, atlas)).values() if not _is_there(path)]


def _again(space: str) -> str:
    return f"Choose the space {space} again, and its files are downloaded."


def _is_there(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _listed(space: str) -> list[Path]:
    """The files of a template, within its cohort if it has several."""
    name, *parts = space.split(":")
    known = {path.name[4:].casefold(): path for path in home().glob("tpl-*")}
    known.setdefault(CEREBRA_SPACE.casefold(), home() / f"tpl-{CEREBRA_SPACE}")
    if (folder := known.get(name.casefold())) is None:
        names = sorted(path.name[4:] for path in known.values())
        raise _Unlisted(
            f"The space {name} is neither a file nor a template in TemplateFlow's folder. "
            f"There are MNI152, {some(names, 40)}."
        )
    cohorts = sorted(path.name for path in folder.glob("cohort-*"))
    if odd := [part for part in parts if part not in cohorts and not part.startswith("res-")]:
        raise InputError(f"The space {name} has no {odd[0]}. It takes {some([*cohorts, 'res-N'])}.")
    if cohorts and not set(parts) & set(cohorts):
        raise InputError(
            f"The space {name} has a template for each of {some(cohorts, 20)}. Name one, as in "
            f"{name}:{cohorts[0]}."
        )
    places = [folder, *(folder / part for part in parts if part in cohorts)]
    files = {path for place in places for path in place.glob("tpl-*")}
    if folder.name == f"tpl-{CEREBRA_SPACE}":
        files |= {folder / f"{folder.name}_{ending}" for ending in _CEREBRA_FILES}
    return sorted(files)


def _shown(path: Path) -> dict[str, str]:
    return {key: value for key, value in entities(path.name).items() if key not in _LAYOUT}


def _resolution(name: str) -> str:
    """In the order of their numbers, which some templates write as 01 and others as 1."""
    return entities(name.replace(":", "_")).get("res", "").lstrip("0").zfill(3)


def _finest(paths: Sequence[Path], space: str) -> Path | None:
    """The file at the resolution that `space` names, or else at the first one."""
    ordered = sorted(paths, key=lambda path: _resolution(path.name))
    named = [path for path in ordered if _resolution(path.name) == _resolution(space)]
    return next(iter(named + ordered), None)


def _template(listed: Sequence[Path], space: str, contrast: str, download: bool) -> dict[str, Path]:
    def of(suffix: str, **shown: str) -> Path | None:
        ending = f"_{suffix}.nii.gz"
        return _finest([p for p in listed if p.name.endswith(ending) and _shown(p) == shown], space)

    choices = (of(name) or of(name, desc="brain") for name in (contrast, *_CONTRASTS))
    images, wanted = list(filter(None, choices)), entities(space.replace(":", "_")).get("res")
    if wanted:
        images = [path for path in images if _resolution(path.name) == _resolution(space)]
    if not images:
        where = f" at res-{wanted}" if wanted else ""
        raise _Unlisted(f"TemplateFlow's {space} has no T1w or T2w volume{where}.")
    # The study's contrast may have changed since the download; any other registers too.
    image = images[0] if download else next(filter(_is_there, images), images[0])
    mask = of("mask", desc="brain")
    return {"image": image} | ({"mask": mask} if mask else {})


def _atlas(listed: Sequence[Path], space: str, atlas: str) -> dict[str, Path]:
    def title(path: Path) -> str:
        return ":".join(_shown(path).values())

    volumes = [path for path in listed if path.name.endswith("_dseg.nii.gz") and _shown(path)]
    volumes = [path for path in volumes if "stat" not in _shown(path)]  # These hold no regions.
    titles = sorted({title(path) for path in volumes})
    wanted = ":".join(part.rpartition("-")[2] for part in atlas.split(":")).casefold()
    fitting = [one for one in titles if one.casefold() == wanted]
    fitting = fitting or [one for one in titles if one.casefold().startswith(f"{wanted}:")]
    if len(fitting) > 1:
        raise InputError(f"{space} has several of {atlas}. Name one of {some(fitting, 30)}.")
    if not fitting:
        names = sorted({one.partition(":")[0] for one in titles})
        raise _Unlisted(
            f"The parcellation {atlas} is neither a file nor drawn on {space}, which has "
            f"{some(names, 20) or 'none'}."
        )
    regions = _finest([path for path in volumes if title(path) == fitting[0]], space)
    assert regions is not None
    own = {*_shown(regions).items()}
    own |= {(key, _TABLE_NAMES[value]) for key, value in own if value in _TABLE_NAMES}
    tables = [p for p in listed if p.name.endswith("_dseg.tsv") and own >= _shown(p).items()]
    table = max(filter(_shown, tables), key=lambda path: len(_shown(path)), default=None)
    return {"regions": regions} | ({"table": table} if table else {})


def fill() -> None:
    """Have the client add its list of files, and its tables, to the folder. It replaces none."""
    try:
        with warnings.catch_warnings():  # Importing it fills an empty folder, with a warning.
            warnings.simplefilter("ignore", ResourceWarning)
            from templateflow import TemplateFlowClient
        TemplateFlowClient(home()).cache.update(local=True, overwrite=False, silent=True)
    except OSError as error:
        raise InputError(
            f"TemplateFlow's folder {home()} cannot be written: {error.strerror}. Set "
            "TEMPLATEFLOW_HOME to a folder of your own."
        ) from error


def _download(paths: Sequence[Path]) -> None:
    fill()
    paths = [path for path in paths if not _is_there(path)]  # Tables come with the list.
    if links := [str(path) for path in paths if path.is_symlink()]:
        raise InputError(f"DataLad manages {home()}. Run: datalad get {' '.join(links)}")
    for done, path in enumerate(paths):
        report("Downloading from TemplateFlow", done, len(paths))
        with atomic_file(path) as draft:
            content = _fetch(path)
            if isinstance(content, str):
                raise InputError(f"TemplateFlow {content}. {_by_hand(paths[done:])}")
            draft.write_bytes(content)


def _fetch(path: Path) -> bytes | str:
    """A file's content, or what went wrong.

    The client's own `get` first indexes the whole folder, cannot be cancelled, and leaves half a
    file if it is stopped.
    """
    import requests

    try:
        answer = requests.get(_address(path), stream=True, timeout=_PATIENCE)
        if answer.status_code != 200:
            return f"did not give {path.name} (HTTP status {answer.status_code})"
        content = bytearray()
        for piece in answer.iter_content(2**16):
            checkpoint()
            content += piece
    except OSError:
        return "cannot be reached"
    is_cut = len(content) < int(answer.headers.get("content-length", 1))
    is_page = content.lstrip().startswith(b"<")  # A guest network answers with its login page.
    return "cannot be reached" if is_cut or is_page else bytes(content)


def _address(path: Path) -> str:
    return f"{_SERVER}/{quote(path.relative_to(home()).as_posix())}"


def _by_hand(paths: Sequence[Path]) -> str:
    addresses = "".join(f"\n  {_address(path)}" for path in paths)
    return f"Download these files, and put them into {paths[0].parent}:{addresses}"
