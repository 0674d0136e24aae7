"""`atlasmith clusters`. A cluster is given by its name or its number."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from atlasmith.core.errors import InputError
from atlasmith_app.cli.options import Color, Ids, StudyFolder, opened
from atlasmith_app.cli.progress import progress_bars
from atlasmith_app.cli.summary import show, showing_moves

if TYPE_CHECKING:
    from atlasmith.api.study import Study
    from atlasmith.pipeline.values import Cluster

app = typer.Typer(help="Correct a study's clusters.", rich_markup_mode=None, no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="CLUSTER", help="Its name or its number.")]


def _find(study: Study, name: str) -> Cluster:
    with progress_bars():
        clusters = study.clusters()
    if all(cluster.name != name for cluster in clusters):
        name = next((cluster.id for cluster in clusters if str(cluster.number) == name), name)
    return clusters[name]


@contextmanager
def _editing(folder: Path) -> Iterator[Study]:
    with opened(folder, to_change=True) as study, showing_moves(study):
        yield study


@app.command()
def members(folder: StudyFolder, cluster: Name) -> None:
    """List a cluster's subjects with their weights in its atlas."""
    with opened(folder) as study:
        for id, weight in study.weights(_find(study, cluster)).items():
            show(f"{id}\t{weight:.4f}")


@app.command()
def rename(folder: StudyFolder, cluster: Name, name: Annotated[str, typer.Argument()]) -> None:
    """Rename a cluster."""
    from atlasmith.study import edits

    with _editing(folder) as study:
        study.edit(edits.rename_cluster, _find(study, cluster).id, name)


@app.command()
def recolor(folder: StudyFolder, cluster: Name, color: Color) -> None:
    """Change a cluster's colour."""
    from atlasmith.study import edits

    with _editing(folder) as study:
        study.edit(edits.recolor_cluster, _find(study, cluster).id, color)


@app.command()
def merge(
    folder: StudyFolder, clusters: Annotated[list[str], typer.Argument(metavar="CLUSTER")]
) -> None:
    """Merge clusters into the first."""
    from atlasmith.study import edits

    with _editing(folder) as study:
        study.edit(edits.merge_clusters, [_find(study, name).id for name in clusters])


@app.command()
def split(folder: StudyFolder, cluster: Name) -> None:
    """Cut a cluster in two."""
    from atlasmith.study import edits

    with _editing(folder) as study:
        found = _find(study, cluster)
        if len(found.members) < 2:
            raise InputError(f"{found.name} has one subject, and cannot be split.")
        study.edit(edits.split_cluster, found.id)


@app.command()
def move(folder: StudyFolder, cluster: Name, ids: Ids) -> None:
    """Put subjects into a cluster, and keep them there."""
    from atlasmith.study import edits

    with _editing(folder) as study:
        study.edit(edits.move_subjects, ids, _find(study, cluster).id)


@app.command()
def reset(folder: StudyFolder) -> None:
    """Forget every merge, split and move."""
    from atlasmith.study import edits

    with _editing(folder) as study:
        study.edit(edits.reset_clusters)
