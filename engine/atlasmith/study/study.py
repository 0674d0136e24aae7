"""`Study`: a cohort with its labels, its map, its clusters and their atlases, in one folder."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self

import numpy as np

from atlasmith.errors import InputError
from atlasmith.image import Array, Image
from atlasmith.io.files import PathLike, atomic_folder
from atlasmith.io.tables import read_labels, write_table
from atlasmith.progress import checkpoint
from atlasmith.registration.transforms import Transform
from atlasmith.study import clustering, edits, intake
from atlasmith.study.estimate import estimate
from atlasmith.study.kinds import scans
from atlasmith.study.kinds.base import Frame, kind_named
from atlasmith.study.pipeline import BadSubjects, Pipeline
from atlasmith.study.record import Record
from atlasmith.study.remote import Workers
from atlasmith.study.results import (
    Atlas,
    Cluster,
    Clusters,
    CohortMap,
    Estimate,
    FileCheck,
    SubjectView,
)
from atlasmith.study.state import State
from atlasmith.study.statefile import StateWriter
from atlasmith.study.steps import Step
from atlasmith.study.store import STATE_FILE, ReadOnlyStudy, Store, is_study

P = ParamSpec("P")


class Study:
    """Make one with `Study.create` or `Study.open`, and close it, or use it in a `with` block.

    Every change is saved before its method returns. Results are computed when they are first asked
    for, and cached. Methods that compute may run on several threads at once; they work on the
    `state` that they are given, or else on the study's state at the time of the call. A cluster
    carries the state that it came from.
    """

    def __init__(self, store: Store, state: State) -> None:
        self._store, self._state, self._revision = store, state, 0
        self._saving = threading.RLock()
        self._cache = store.open_cache()
        self._record = Record(store.folder, store.writable)
        self._pipeline = Pipeline(self._cache, self._record)
        self._latest: tuple[State, Clusters] | None = None

    @classmethod
    def create(
        cls,
        folder: PathLike,
        inputs: intake.Inputs,
        *,
        table: PathLike | None = None,
        labels: PathLike | Mapping[str, str] | None = None,
        name: str | None = None,
        simulated: bool = False,
        skip_bad: bool = False,
        **settings: Any,
    ) -> Self:
        """Start a study of a cohort table, a folder or files. Nothing is registered yet.

        `table` adds covariates, `labels` is a labels file or `{id: label}`, and `settings` are
        fields of `Settings`. Bad subjects raise one `InputError`, unless `skip_bad` drops them.
        """
        folder = Path(folder).resolve()
        if is_study(folder):
            raise InputError(f"{folder} already holds a study. Open it, or choose another folder.")
        state = edits.rename_study(State("", simulated=simulated), name or folder.name or "study")
        state = intake.take_in(state, intake.as_cohort(inputs, table), skip_bad)
        edits.check_subject_count(state)
        state = edits.configure(state, **settings)
        if labels is not None:
            state = edits.assign_labels(state, _labels(labels, state))
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The folder {folder} cannot be made: {error.strerror}. Choose another."
            ) from error
        store = Store(folder)
        try:
            store.save(state)
        except BaseException:
            store.close()
            raise
        return cls(store, state)

    @classmethod
    def open(cls, folder: PathLike, *, read_only: bool = False) -> Self:
        """Open a study. One that is read-only or open elsewhere can be viewed and exported."""
        folder = Path(folder).resolve()
        if folder.is_file() and folder.suffix == ".json":
            folder = folder.parent
        if not is_study(folder):
            cause = "has no study.json" if folder.exists() else "does not exist"
            raise InputError(
                f"{folder} is not a study: it {cause}. Make one with `atlasmith build`."
            )
        store = Store(folder, read_only)
        try:
            return cls(store, store.load())
        except BaseException:
            store.close()
            raise

    def close(self) -> None:
        self.scheduler = None
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Study({str(self.folder)!r}, {len(self.state.included)} subjects)"

    @property
    def folder(self) -> Path:
        return self._store.folder

    @property
    def state(self) -> State:
        return self._state

    @property
    def revision(self) -> int:
        """Counts the changes since the study was opened."""
        return self._revision

    @property
    def read_only(self) -> str | None:
        """Why changes are refused; None if they are not."""
        return self._store.read_only

    @property
    def notes(self) -> list[str]:
        """What was found amiss on opening or building, and what was done about it."""
        return list(self._store.notes)

    @property
    def scheduler(self) -> str | None:
        """The address of the Dask scheduler that does the work; None for this machine's threads.

        It is never saved: a study from elsewhere must not choose whom this machine talks to.
        """
        workers = self._pipeline.runner.workers
        return workers.address if workers else None

    @scheduler.setter
    def scheduler(self, address: str | None) -> None:
        runner = self._pipeline.runner
        if (address or None) != self.scheduler:
            former, runner.workers = runner.workers, Workers(address) if address else None
            if former is not None:
                former.close()

    # Changes

    def apply(self, state: State) -> None:
        """Save `state` and make it the study's. To undo, apply an earlier one."""
        with self._saving:
            if state is not self._state:
                self._store.save(state)
                self._state, self._revision = state, self._revision + 1

    def edit(
        self, change: Callable[Concatenate[State, P], State], *args: P.args, **kwargs: P.kwargs
    ) -> None:
        """Apply one of the functions of `atlasmith.study.edits`."""
        with self._saving:
            self.apply(change(self._state, *args, **kwargs))

    def label(self, subjects: Iterable[str], label: str | None) -> None:
        """Give subjects a label, new or not; None clears theirs."""
        self.edit(edits.assign, subjects, label)

    def import_labels(self, labels: PathLike | Mapping[str, str]) -> None:
        """Assign the labels of a table with `id` and `label`, or of `{id: label}`."""
        self.edit(edits.assign_labels, _labels(labels, self.state))

    def export_labels(self, path: PathLike) -> None:
        labels = self.state.assignments
        rows = [{"id": s.id, "label": labels[s.id]} for s in self.state.subjects if s.id in labels]
        write_table(path, rows, ["id", "label"])

    def configure(self, **settings: Any) -> None:
        """Change fields of `Settings`."""
        self.edit(edits.configure, **settings)

    def add(
        self, inputs: intake.Inputs, *, table: PathLike | None = None, skip_bad: bool = False
    ) -> None:
        """Add subjects. The next build registers only them."""
        self.edit(intake.take_in, intake.as_cohort(inputs, table), skip_bad)

    def exclude(self, subjects: Iterable[str]) -> None:
        self.edit(edits.exclude, subjects)

    def include(self, subjects: Iterable[str]) -> None:
        self.edit(edits.exclude, subjects, False)

    def relink(self, folder: PathLike) -> list[str]:
        """Look for missing files under `folder`; return the ids of the subjects that were found."""
        before = self.state
        self.edit(intake.relinked, self._record, folder)
        return [s.id for s in self.state.subjects if s != before.subject(s.id)]

    def check_files(self) -> FileCheck:
        """Look at the subjects' files again. Results that follow use what they hold now.

        A missing file's cached copy goes on being used. A change is reported once.
        """
        self._pipeline.forget()
        return self._record.check(self.state.included)

    def copy(self, folder: PathLike) -> Study:
        """Copy the study with its results into a new folder, and open the copy."""
        folder = Path(folder).resolve()
        if folder.is_relative_to(self.folder):
            raise InputError(f"{folder} lies inside the study. Choose a folder beside it.")
        with atomic_folder(folder) as draft:
            self._cache.copy_to(draft / "cache")
            self._record.copy_to(draft)
            (draft / STATE_FILE).write_bytes(StateWriter(folder).encode(self.state))
        return Study.open(folder)

    # Results

    def build(self, *, atlases: bool = True, skip_bad: bool = False) -> Clusters:
        """Compute whatever is not cached yet. `skip_bad` excludes subjects that cannot be used."""
        self._pipeline.forget()
        while True:
            try:
                clusters = self.clusters()
                break
            except BadSubjects as bad:
                if not skip_bad:
                    raise
                self.exclude(bad.problems)
                self._store.notes += [
                    f"{id} is excluded: {why}" for id, why in bad.problems.items()
                ]
        if atlases:
            for cluster in clusters:
                self.atlas(cluster)
            self.prune_cache()
        return clusters

    def map(self, state: State | None = None) -> CohortMap:
        """The distances and the embedding. Subjects that are not yet aligned are aligned first."""
        return self._pipeline.map(state or self.state)

    def is_mapped(self, state: State | None = None) -> bool:
        """Whether the map is there, or can be had without registering anything."""
        return self._pipeline.is_mapped(state or self.state)

    def clusters(self, state: State | None = None) -> Clusters:
        """The partition. It takes milliseconds once there is a map."""
        state = state or self.state
        cohort, latest = self.map(state), self._latest
        if latest is None or latest[0] is not state or latest[1].map is not cohort:
            latest = self._latest = state, clustering.find_clusters(self._cache, cohort, state)
        return latest[1]

    def next_to_label(self, skip: Iterable[str] = (), state: State | None = None) -> str | None:
        """The unlabelled subject whose label would help most."""
        state = state or self.state
        return clustering.next_to_label(self.map(state), state, skip)

    def held_out_accuracy(self, state: State | None = None) -> float | None:
        """How often a label is predicted right by the others; None with too few labels."""
        state = state or self.state
        return clustering.held_out_accuracy(self.map(state), state)

    def weights(self, cluster: Cluster | str) -> dict[str, float]:
        """Each member's share in the cluster's atlas, heaviest first. They sum to 1."""
        cluster = self._cluster(cluster)
        weights = self._pipeline.localize(cluster).weights
        return {cluster.members[i]: float(weights[i]) for i in np.argsort(-weights, kind="stable")}

    def position(self, cluster: Cluster | str) -> Array:
        """The atlas's place in the embedding, x1..x10."""
        return self._pipeline.localize(self._cluster(cluster)).position

    def preview(self, cluster: Cluster | str) -> Atlas:
        """A coarse atlas that needs no new registration."""
        return self._cache.get(self._pipeline.realization(self._cluster(cluster)).rounds[0])

    def realize(self, cluster: Cluster | str) -> Iterator[Atlas]:
        """Yield the cluster's atlas after each round, from the best that is cached to the last."""
        cluster = self._cluster(cluster)
        rounds = self._pipeline.realization(cluster).rounds
        yield from self._pipeline.runner.rounds(rounds, f"{cluster.name}: ")

    def atlas(self, cluster: Cluster | str) -> Atlas:
        """The finished atlas, which is made now if it has not been."""
        return next(atlas for atlas in self.realize(cluster) if atlas.finished)

    def cached_atlas(self, cluster: Cluster | str) -> Atlas | None:
        """The finished atlas if it has been made."""
        return self._cache.find(self._pipeline.realization(self._cluster(cluster)).rounds[-1])

    def transforms(self, cluster: Cluster | str) -> Iterator[tuple[str, Transform]]:
        """Each member's id with the transform from the finished atlas to it."""
        cluster = self._cluster(cluster)
        steps = self._pipeline.realization(cluster).transforms
        self.atlas(cluster)
        self._pipeline.runner.make(steps.values(), f"{cluster.name}: ")
        for id in cluster.members:
            yield id, self._cache.get(steps[id])

    def subject_view(
        self,
        subject: str,
        cluster: Cluster | str | None = None,
        *,
        warped: bool = False,
        state: State | None = None,
    ) -> SubjectView:
        """A subject on the atlases' grid: in its own shape, or `warped` into the atlas's.

        It is led to `cluster`'s atlas if that is finished, and otherwise to the reference.
        """
        state, transform = self._lead(subject, cluster, state)
        return kind_named(state.kind).view(self._frame(state), subject, transform, warped)

    def subject_slice(self, subject: str, state: State | None = None) -> Image:
        """A subject in its own shape on one axial slice of the atlases' grid: a quick picture."""
        state, _ = self._lead(subject, None, state)
        frame = self._frame(state)
        if state.kind == "scans":
            return scans.subject_slice(frame, subject)
        image = kind_named(state.kind).view(frame, subject, None, False).image
        return Transform().resample(image, scans.telling_slice(image.grid), order=0)

    def log_jacobian(
        self, subject: str, cluster: Cluster | str | None = None, *, state: State | None = None
    ) -> Image:
        """Where the subject is larger (positive) or smaller than the atlas, overall size apart."""
        state, step = self._lead(subject, cluster, state)
        if state.kind != "scans":
            raise InputError(f"A study of {state.kind} has no Jacobian maps; they need scans.")
        frame = self._frame(state)
        grid = self._cache.get(frame.reference).grid
        alignment = self._cache.get(frame.alignments[subject])
        transform = self._cache.get(step) if step else alignment.reference_to_subject
        return Image(np.log(np.maximum(transform.jacobian(grid), 1e-3)), grid.affine)

    def export(
        self,
        folder: PathLike,
        *,
        transforms: bool = False,
        overwrite: bool = False,
        meshes: bool = False,
    ) -> Path:
        """Write the atlases as a BIDS template dataset, with a report. Builds what is missing."""
        from atlasmith.study.export import export

        return export(self, folder, transforms=transforms, overwrite=overwrite, meshes=meshes)

    # The cache

    def estimate(self) -> Estimate:
        """Roughly what a build from nothing takes."""
        return estimate([subject.image for subject in self.state.included], self.state.settings)

    def preload(self) -> None:
        """Bring what previews need into memory, so that the first is as quick as later ones."""
        self.map()
        for step in self._frame().alignments.values():
            checkpoint()
            self._cache.get(step)

    def cache_size(self) -> int:
        """Bytes on disk."""
        return self._cache.size()

    def prune_cache(self) -> None:
        """Delete superseded results, but for the latest few, which an undo may want."""
        state = self.state
        if self.read_only is None:
            wanted = self._pipeline.keys_in_use(state, self.clusters(state))
            if state is self.state:
                self._cache.prune(wanted)

    def clear_cache(self) -> None:
        """Delete every result. Labels and settings stay, and the next build starts afresh."""
        if self.read_only is not None:
            raise ReadOnlyStudy(self.read_only)
        self._cache.clear()
        self._pipeline.forget()

    def _frame(self, state: State | None = None) -> Frame:
        """The subjects' steps, for the modules of this package that work on a study."""
        return self._pipeline.frame(state or self.state)

    def _cluster(self, cluster: Cluster | str) -> Cluster:
        return cluster if isinstance(cluster, Cluster) else self.clusters()[cluster]

    def _lead(
        self, subject: str, cluster: Cluster | str | None, state: State | None
    ) -> tuple[State, Step[Any] | None]:
        """The state in question, and the step from the finished atlas to a subject, if any."""
        cluster = None if cluster is None else self._cluster(cluster)
        state = cluster.state if cluster else state or self.state
        if state.subject(subject).excluded:
            raise InputError(f"{subject} is excluded, so it has no place in the atlases' frame.")
        if cluster is not None:
            realization = self._pipeline.realization(cluster)
            if self._cache.has(realization.rounds[-1]):
                return state, realization.transforms.get(subject)
        return state, None


def _labels(labels: PathLike | Mapping[str, str], state: State) -> Mapping[str, str]:
    if isinstance(labels, Mapping):
        return labels
    return read_labels(labels, [subject.id for subject in state.subjects])
