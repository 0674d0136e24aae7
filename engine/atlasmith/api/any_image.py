"""Results whose methods take paths and nibabel images too, which their own layers cannot read."""

from __future__ import annotations

from dataclasses import fields

from atlasmith.analysis.norms.centiles import Centiles
from atlasmith.analysis.norms.cohort import Norms
from atlasmith.atlas.spaces import InSpace
from atlasmith.core.image import Image, Segmentation
from atlasmith.io.images import as_image, as_segmentation
from atlasmith.io.objects import ImageLike, as_files


class StudyNorms(Norms):
    def of(
        self,
        who: ImageLike,
        *,
        age: float | None = None,
        sex: str | None = None,
        person: str | None = None,
        segmentation: ImageLike | None = None,
        mask: ImageLike | None = None,
        flair: ImageLike | None = None,
        lesions: ImageLike | None = None,
        map: bool = True,
    ) -> Centiles:
        """Judge a subject, by its id, or a scan from outside the study."""
        with as_files(who, segmentation, mask, flair, lesions) as (scan, *files):
            given = dict(zip(("segmentation", "mask", "flair", "lesions"), files, strict=True))
            return super().of(scan, age=age, sex=sex, person=person, map=map, **given)


class StudySpace(InSpace):
    @classmethod
    def of(cls, placed: InSpace) -> StudySpace:
        return cls(*(getattr(placed, field.name) for field in fields(placed)))

    def warp_image(self, image: ImageLike, outside: float = 0.0, order: int = 1) -> Image:
        return super().warp_image(as_image(image), outside, order)

    def warp_segmentation(self, segmentation: ImageLike) -> Segmentation:
        return super().warp_segmentation(as_segmentation(segmentation))
