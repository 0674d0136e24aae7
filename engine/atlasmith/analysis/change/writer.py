"""The files of `atlasmith change`."""

from __future__ import annotations

from pathlib import Path

from atlasmith.analysis.change.measure import Change
from atlasmith.core.files import PathLike, atomic_folder, refuse_overwriting
from atlasmith.core.outputs import About, claiming
from atlasmith.core.threads import spread
from atlasmith.io.images import write_image
from atlasmith.io.tables import write_table
from atlasmith.study.record import content_of
from atlasmith.study.state import State

TABLE = "change.tsv"
_IMAGES = "log_jacobian.nii.gz", "first.nii.gz", "second.nii.gz"


def write_change(found: Change, folder: PathLike, state: State, overwrite: bool = False) -> None:
    """They replace the files of the same two visits, and with `overwrite` anyone's."""
    refuse_overwriting((Path(folder, name) for name in (TABLE, *_IMAGES)), state.files)
    scans = [content_of(state.subject(id).image) for id in found.visits]
    about = About("the change from {} to {}".format(*found.visits), scans, found.visits)
    with claiming(folder, {TABLE: about}, overwrite), atomic_folder(folder, True) as draft:
        images = zip((found.log_jacobian, *found.images), _IMAGES, strict=True)
        list(spread(lambda pair: write_image(pair[0], draft / pair[1]), list(images), "Writing"))
        write_table(draft / TABLE, found.table())
