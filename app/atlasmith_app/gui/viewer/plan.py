"""Decides what the viewer should show, from the model and the viewer's own controls."""

from __future__ import annotations

from dataclasses import dataclass, replace

from atlasmith.pipeline.values import Atlas, Cluster
from atlasmith_app.gui.amounts import count_of
from atlasmith_app.gui.model import Model
from atlasmith_app.gui.viewer.scene import Scene
from atlasmith_app.gui.viewer.sources import (
    LOG_JACOBIAN,
    AtlasSource,
    FileSource,
    MapSource,
    PictureCache,
    Source,
    SubjectSource,
)

SUBJECT, REGISTERED, ATLAS, MEAN = "Subject", "Subject, registered", "Atlas", "Plain mean"


@dataclass(frozen=True)
class Options:
    """The viewer's controls. A side of a comparison is a word above, or a cluster's id."""

    compare: tuple[str, str] | None = None
    all_atlases: bool = False
    as_scanned: bool = False
    skull: bool = True
    map: str | None = None
    region: tuple[int, str] | None = None
    segmentation: bool = False
    """Whether it is drawn. Only then is it worth waiting for a subject's tissues."""


@dataclass(frozen=True)
class Plan:
    """A scene that lacks its pictures, and where to get them. Equal plans give equal scenes."""

    title: str
    note: str
    sources: tuple[tuple[Source, MapSource | None], ...]
    compared: bool = False
    warning: str = ""
    colours: tuple[tuple[str, str], ...] = ()
    skull: bool = True

    def load(self, cache: PictureCache) -> Scene:
        pictures = tuple(cache.picture(source, map, self.skull) for source, map in self.sources)
        lacks = [map.lack for _, map in self.sources if map is not None]
        warning = self.warning or (lacks[0] if lacks and all(lacks) else "")
        return Scene(self.title, pictures, self.note, self.compared, warning, dict(self.colours))


def make_plan(model: Model, options: Options) -> Plan | None:
    """None while there is nothing to show."""
    if model.study is None or model.shown is None:
        return None
    plan = _Planner(model, options).plan()
    if plan is None:
        return None
    note = " · ".join(filter(None, ("simulated" * model.state.simulated, plan.note)))
    return replace(plan, note=note, skull=options.skull)


class _Planner:
    """Works from one subject and one cluster: what is shown, and its counterpart."""

    def __init__(self, model: Model, options: Options) -> None:
        assert model.shown is not None
        self.model, self.options, self.shown = model, options, model.shown
        self.is_scan = not model.state.kind.is_regions
        self.subject: str | None
        self.cluster: Cluster | None = None
        if not self.shown.is_atlas:
            self.subject = self.shown.id
            if model.clusters is not None and self.subject in model.clusters.map.index:
                self.cluster = model.clusters.of(self.subject)
        else:
            self.cluster = model.cluster(self.shown.id)
            self.subject = self._member_to_compare()
        self.atlas = model.atlas(self.cluster.id) if self.cluster else None

    def plan(self) -> Plan | None:
        if self.options.all_atlases and (row := self._all_atlases()):
            return row
        if self.options.compare and (comparison := self._comparison(*self.options.compare)):
            return comparison
        plan = self._one_atlas() if self.shown.is_atlas else self._one_subject()
        if plan is not None and self.options.compare:
            return replace(plan, warning="No atlas to compare it with")
        return plan

    def _member_to_compare(self) -> str | None:
        """A selected member if there is one, and otherwise the heaviest."""
        if self.cluster is None:
            return None
        members = set(self.cluster.members)
        realized = self.model.results.realized(self.cluster.id)
        candidates = (*self.model.selection, *(realized.weights if realized else ()))
        return next((id for id in candidates if id in members), self.cluster.members[0])

    def _one_subject(self) -> Plan | None:
        subject = self.model.subjects.get(self.shown.id)
        if subject is None:
            return None
        facts = [self.cluster.name] if self.cluster else ["excluded"] * subject.excluded
        covariate = self.model.covariate
        if covariate and (value := subject.covariates.get(covariate)) is not None:
            facts.append(f"{covariate} {value if isinstance(value, str) else format(value, 'g')}")
        source: Source | None = None
        if self.options.map:
            # Every map lies in the atlas's space, so the subject goes there too.
            source = self._aligned(warped=True)
            facts += ["registered"] * bool(source)
        elif not self.options.as_scanned and self.cluster and self.model.map:
            source = self._mapped(False, self.model.map.key, None)
        if source is None:
            if not self.model.state.kind.has_voxels:
                return None
            source = FileSource(
                subject.id, subject.image, subject.segmentation, self.is_scan, subject.segments
            )
            facts.append("as scanned")
        return Plan(subject.id, " · ".join(facts), ((source, self._map(self.atlas)),))

    def _one_atlas(self) -> Plan | None:
        if self.cluster is None or self.atlas is None:
            return None
        stage = self._stage(self.cluster, self.atlas)
        size = count_of(len(self.cluster.members), "subject")
        source = AtlasSource(self.cluster.name, self.atlas, self.is_scan)
        return Plan(self.cluster.name, f"{stage} · {size}", ((source, self._map(self.atlas)),))

    def _all_atlases(self) -> Plan | None:
        sources, colours = [], []
        for cluster in self.model.clusters or ():
            if (atlas := self.model.atlas(cluster.id)) is not None:
                name = cluster.name
                if (stage := self._stage(cluster, atlas)) != "atlas":
                    name += f" ({stage})"
                sources.append((AtlasSource(name, atlas, self.is_scan), self._map(atlas, False)))
                colours.append((name, cluster.color))
        return Plan("All atlases", "", tuple(sources), colours=tuple(colours)) if sources else None

    def _comparison(self, *sides: str) -> Plan | None:
        if self.cluster is None or self.atlas is None:
            return None
        sources: list[tuple[Source, MapSource | None]] = []
        names = []
        for side in sides:
            if side in (SUBJECT, REGISTERED):
                if (source := self._aligned(warped=side == REGISTERED)) is None:
                    return None
                sources.append((source, self._map(self.atlas) if source.warped else None))
                names.append(source.subject)
                continue
            cluster = self.model.cluster(side) or self.cluster
            if (atlas := self.model.atlas(cluster.id)) is None:
                return None
            names.append(f"{cluster.name}, plain mean" if side == MEAN else cluster.name)
            map = self._map(atlas, with_subject=cluster is self.cluster)
            sources.append((AtlasSource(names[-1], atlas, self.is_scan, side == MEAN), map))
        stage = self._stage(self.cluster, self.atlas)
        return Plan(" and ".join(names), "" if stage == "atlas" else stage, tuple(sources), True)

    def _aligned(self, warped: bool) -> SubjectSource | None:
        cluster, cohort = self.cluster, self.model.map
        if cluster is None or cohort is None or self.subject is None:
            return None
        if self.atlas and self.atlas.finished and self.model.results.is_current(cluster):
            return self._mapped(warped, cluster.key, cluster)
        return self._mapped(warped, cohort.key, None)

    def _mapped(self, warped: bool, frame: str, atlas: Cluster | None) -> SubjectSource:
        study = self.model.study
        assert study is not None and self.cluster is not None and self.subject is not None
        state = self.cluster.state
        tissues = self.options.segmentation and state.may_have_tissues
        return SubjectSource(self.subject, warped, frame, study, state, atlas, tissues)

    def _map(self, atlas: Atlas | None, with_subject: bool = True) -> MapSource | None:
        if self.options.map is None:
            return None
        if self.options.map != LOG_JACOBIAN:
            return MapSource(self.options.map, atlas, region=self.options.region)
        has_one = with_subject and self.model.state.kind.has_intensities
        return MapSource(LOG_JACOBIAN, subject=self._aligned(warped=True) if has_one else None)

    def _stage(self, cluster: Cluster, atlas: Atlas) -> str:
        if not self.model.results.is_current(cluster):
            return "updating"
        if atlas.finished:
            return "atlas"
        if atlas.live:
            return "updated, not final"
        return f"round {atlas.round} of {atlas.rounds}" if atlas.round else "preview"
