"""The likelihood of a beam in the pictures of many views."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sinocal.beams.beam import Beam, Pose
from sinocal.detection.detail import improve_detail, improve_ovals
from sinocal.detection.noise import Sinogram
from sinocal.detection.picture import By, Picture, Shadows, improve_shapes
from sinocal.detection.shapes import Shapes
from sinocal.fitting.equations import pose_step
from sinocal.fitting.evidence import Evidence
from sinocal.support.arrays import Floats, Ints
from sinocal.support.threads import in_threads

Result = TypeVar("Result")

# Chunks of about this many pixels stay in the processor's cache.
_CHUNK_PIXELS = 40_000


def shadows_of(beam: Beam, shapes: Shapes, columns: int) -> Shadows:
    """Each marker's shadow, in the shape of the same index."""
    column = beam.project()[..., 0] + (columns - 1) / 2
    kind = np.broadcast_to(np.arange(len(shapes)), column.shape)
    width = shapes.widths(np.nan_to_num(beam.pose[:, Pose.STEPPED]))
    return Shadows(shapes, column, kind, beam.stretch() * width, 1 / width)


class Views:
    """The pixels near a beam's shadows. The beam's view i is the sinogram's view `views[i]`."""

    def __init__(self, sinogram: Sinogram, views: Ints, beam: Beam, shapes: Shapes, length: float) -> None:
        self.shapes, self._columns = shapes, sinogram.columns
        shadows = shadows_of(beam, shapes, sinogram.columns)
        pixels = len(views) * float(np.sum(3 * shadows.radius.max(axis=0) + 20))
        chunks = np.array_split(np.arange(len(views)), min(int(pixels // _CHUNK_PIXELS) + 1, len(views)))

        def gathered(rows: Ints) -> tuple[Picture, Ints]:
            picture = Picture(sinogram, own := shadows.select(rows), length, views[rows])
            picture.expect(own)
            return picture, rows

        self._parts = in_threads(gathered, chunks)
        self.stride_px = max(0.4 * float(shadows.radius.min()), 1.0)

    def _each(self, beam: Beam, work: Callable[[Picture, Shadows], Result]) -> list[Result]:
        shadows = shadows_of(beam, self.shapes, self._columns)
        return in_threads(lambda pair: work(pair[0], shadows.select(pair[1])), self._parts)

    def evidence(self, beam: Beam, *, adapt: int = 0, known: Evidence | None = None) -> Evidence:
        """The evidence on the columns, after `adapt` steps of the background. `known` lends its information."""
        if known is not None:
            scores = self._each(beam, lambda picture, shadows: picture.score(shadows, By.COLUMN))
            return Evidence(known.information, np.concatenate(scores)[..., None])
        parts = self._each(beam, lambda picture, shadows: picture.normal_equations(shadows, By.COLUMN, adapt=adapt))
        information, score = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return Evidence(information, score[..., None])

    def masses(self, beam: Beam) -> tuple[Floats, Floats]:
        """Each shadow's height over its marker's, and the std of that. Overlapping shadows share their excess."""
        parts = self._each(beam, lambda picture, shadows: picture.normal_equations(shadows, By.GAIN))
        information, score = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        own = np.maximum(np.diagonal(information, axis1=1, axis2=2), 1e-9)
        damped = information + (0.1 * own + 1)[..., None] * np.eye(score.shape[1])
        return 1 + 1.1 * np.linalg.solve(damped, score[..., None])[..., 0], own**-0.5

    def profile(self, beam: Beam, poses: Floats) -> tuple[Floats, Floats]:
        """For poses (views, steps, P): each one's χ², and the score of its shift."""
        steps = poses.shape[1]
        shadows = shadows_of(beam.with_pose(poses.reshape(-1, poses.shape[2])), self.shapes, self._columns)

        def scan(pair: tuple[Picture, Ints]) -> Floats:
            fits = (pair[0].misfit(shadows.select(pair[1] * steps + step)) for step in range(steps))
            return np.array([(misfit, score.sum(axis=1)) for misfit, score in fits])

        misfit, score = np.concatenate(in_threads(scan, self._parts), axis=2).transpose(1, 2, 0)
        return misfit, score

    def settle(self, beam: Beam, plan: tuple[int | None, ...]) -> tuple[Beam, Evidence]:
        """Damped steps for each view alone, and the evidence at the end, carried along the last step.

        Each entry of `plan` is a step: how often the background adapts first, or None to keep the information.
        """
        evidence = None
        for adapt in plan:
            evidence = self.evidence(beam, adapt=adapt or 0, known=evidence if adapt is None else None)
            step = pose_step(beam, evidence, self.stride_px)
            before = beam.project()
            moved = np.abs(beam.with_pose(beam.pose + step).project() - before).max(axis=1)
            beam = beam.with_pose(beam.pose + step * np.minimum(self.stride_px / (moved + 1e-30), 1))
        assert evidence is not None
        return beam, evidence.carried(beam.project() - before)


def fit_shapes(sinogram: Sinogram, views: Ints, beam: Beam, shapes: Shapes, length: float) -> Shapes:
    """Each marker's radius, height and oval, the blur, and what markers of one size show beyond a disk."""

    def placed(shapes: Shapes) -> Shadows:
        return shadows_of(beam, shapes, sinogram.columns)

    picture, turns = Picture(sinogram, placed(shapes), length, views), beam.TURNS
    plain = picture.background
    for step in range(8):
        before = shapes
        if turns and (step == 1 or any(shapes.oval)):
            shapes = replace(shapes, oval=improve_ovals(picture, placed(shapes), beam.pose[:, Pose.STEPPED]))
        shapes = improve_shapes(picture, placed(shapes), adapt=step > 0).shapes
        if (
            step
            and np.abs(shapes.radius / before.radius - 1).max() < 0.01
            and (step > 3 or not (any(shapes.oval) or shapes.tail))
        ):
            break
    # A background that has adapted would take the detail for the object's.
    picture.background = plain
    size = np.log(shapes.radius * shapes.height**0.5)
    family = (np.abs(size[:, None] - size) < 0.12).argmax(axis=0)
    for _ in range(4):
        shadows = placed(shapes)
        information, score = picture.normal_equations(shadows, By.COLUMN)
        slide = np.linalg.solve(information + 4 * np.eye(len(shapes)), score[..., None])[..., 0]
        shapes = improve_detail(picture, replace(shadows, column=shadows.column + slide), family).shapes
        if not any(shapes.detail):
            break
    return shapes
