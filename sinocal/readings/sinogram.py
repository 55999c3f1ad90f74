"""A sinogram or linogram."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import ndimage

from sinocal.detection.noise import Sinogram, weigh
from sinocal.detection.picture import Shadows
from sinocal.detection.shadows import MarkerModel, find_shadows, learn_marker_model, trustworthy
from sinocal.detection.sizes import LEAST_COLUMNS, lone_shadows
from sinocal.fitting.fit import Fit, Judge
from sinocal.fitting.on_centres import fit_centres
from sinocal.fitting.on_pixels import PixelFit
from sinocal.fitting.start import Start
from sinocal.model import Centres, Detections, Detector, Options, lay_out
from sinocal.model.shadow import crowded
from sinocal.model.status import OVERLAP
from sinocal.readings.reading import ScanReading, Ways
from sinocal.support.arrays import Floats, Ints, Mask
from sinocal.support.errors import CalibrationError
from sinocal.tracking.recruit import completed

# The layout is learnt from this many views at first, and from more only if that fails.
_LAYOUT_VIEWS = (96, 600)
# Shadows nearer than this share of touching are too entangled to count as two detected centres.
_RESOLVED = 0.6
_DENSE = 0.6
# What an eye makes of a faint scan: about this many columns and views, or a radius of this many pixels.
_COARSE_COLUMNS, _COARSE_VIEWS, _COARSE_RADIUS = 160, 220, 8

NO_MARKERS = (
    "No markers were found: no round shadow of one size recurs across the views. Fix at least three small, "
    "dense markers to the sample. If they are there, check that the scan is views × columns (--transpose) "
    "and that they come out as peaks of attenuation (--values)."
)


def learn(sinogram: Sinogram, hint: float | None) -> MarkerModel:
    """The marker model, or a refusal."""
    if (model := learn_marker_model(sinogram, hint)) is None:
        raise CalibrationError(NO_MARKERS)
    return model


class Linescan(ScanReading):
    """A sinogram without its blank views, and what it has taught about its markers."""

    def __init__(self, attenuation: Floats, hint: float | None = None) -> None:
        self.detector, self.lit = Detector(attenuation.shape[1]), np.flatnonzero(np.isfinite(attenuation).any(axis=1))
        self._attenuation, self._hint = attenuation, hint
        self._latest: tuple[Centres, Ints] = Centres(0, self.lit[:0], np.zeros(0)), self.lit[:0]

    @cached_property
    def sinogram(self) -> Sinogram:
        if len(self.lit) < 2 or self.detector.columns < LEAST_COLUMNS:
            raise CalibrationError(
                f"No markers were found: the scan has {len(self.lit)} views with a signal, of {self.detector.columns} "
                "columns. Check the input with `sinocal info`."
            )
        return weigh(self._attenuation if len(self.lit) == len(self._attenuation) else self._attenuation[self.lit])

    @cached_property
    def lesson(self) -> MarkerModel:
        return learn(self.sinogram, self._hint)

    def candidates(self) -> tuple[Centres, int]:
        centres, views = self._latest
        if not len(centres):
            with suppress(CalibrationError):
                centres, views = lone_shadows(self.sinogram)
        return replace(centres, views=len(self._attenuation), view=self.lit[views[centres.view]]), len(views)

    def detected(self) -> tuple[Centres, Detections]:
        shadows, std = self._shadows(self.lesson)
        return self._laid_out(shadows, std, ~crowded(shadows.column, shadows.radius, _RESOLVED))

    def detections(self, options: Options) -> Ways[Detections]:
        if options.method == "moments":
            return [partial(self._in_every_view, options)]
        counts = _LAYOUT_VIEWS[: 1 + (self.sinogram.views > _LAYOUT_VIEWS[0])]
        return [partial(self._in_some_views, count, options) for count in counts]

    def fit(self, start: Start, options: Options, judge: Judge) -> Fit:
        if options.method == "moments":
            return fit_centres(start, options, judge, self.lesson.shapes.blur)
        lesson = self._lesson_for(options)
        fit = PixelFit(self.sinogram, lesson, start, options, judge)
        again = completed(start, fit.beam, fit.ok, fit.group)
        # A start may hold a narrow range of angles only, which does not show an oval.
        oval = any(fit.shapes.oval) or (lesson.shapes.mean_radius != lesson.shapes.radius).any()
        if len(again.beam.points) > len(fit.beam.points) or (oval and again.solved.sum() > 1.2 * start.solved.sum()):
            return PixelFit(self.sinogram, lesson, again, options, judge)
        return fit

    def _lesson_for(self, options: Options) -> MarkerModel:
        if options.free.least_markers > 1:
            return self.lesson
        # With no layout to expose them, the object's own round features must be kept out by their density.
        shapes = self.lesson.shapes
        density = shapes.height / shapes.radius
        return replace(self.lesson, shapes=shapes.select(np.flatnonzero(density > _DENSE * density.max())))

    def _shadows(self, lesson: MarkerModel, views: Ints | None = None) -> tuple[Shadows, Floats]:
        return find_shadows(self.sinogram if views is None else self.sinogram.select(views), lesson)

    def _in_every_view(self, options: Options) -> Detections:
        shadows, std = self._shadows(self._lesson_for(options))
        detections = self._laid_out(shadows, std, np.isfinite(shadows.column))[1]
        detections.set_aside[crowded(shadows.column, shadows.radius).any(axis=1)] = OVERLAP
        return detections

    def _in_some_views(self, count: int, options: Options) -> Detections:
        """In views spread evenly over the order of angles."""
        views = self.sinogram.views
        sample = np.sort(np.argsort(options.abscissa(views), kind="stable")[:: -(-views // count)])
        shadows, std = self._shadows(self._lesson_for(options), sample)
        return self._laid_out(shadows, std, trustworthy(shadows, std, options.free.least_markers), sample)[1]

    def _laid_out(
        self, shadows: Shadows, std: Floats, keep: Mask, sample: Ints | None = None
    ) -> tuple[Centres, Detections]:
        kept = np.nonzero(np.isfinite(shadows.column) & keep)
        if not len(kept[0]):
            raise CalibrationError(NO_MARKERS)
        radius, height = shadows.radius[kept], shadows.shapes.height[shadows.kind[kept]]
        usual = shadows.shapes.mean_radius[shadows.kind[kept]] * shadows.stretch[kept]
        centres = Centres(len(std), kept[0], shadows.column[kept], radius_px=usual, std_px=std[kept])
        self._latest = centres, np.arange(len(std)) if sample is None else sample
        detections = lay_out(centres, self.detector, height, shadows.gain[kept] * radius * height)
        return centres, replace(detections, view=self._latest[1])


class CoarseLinescan(Linescan):
    """For large or faint markers: their shapes and layout are learnt from a binned copy, with neighbouring views added.

    Each view is still fitted on its own, under the noise of that copy, since fine pixels often share theirs.
    """

    def __init__(self, fine: Linescan) -> None:
        super().__init__(fine._attenuation, fine._hint)
        self.band, self.notes, self.warnings, self._fine = fine.band, fine.notes, fine.warnings, fine
        columns, self.rivalled = self.detector.columns, self._hint is None
        self._factor = max(round(self._hint / _COARSE_RADIUS if self._hint else columns / _COARSE_COLUMNS), 2)

    @cached_property
    def _binned(self) -> Floats:
        values, columns = self._fine.sinogram.values, self.detector.columns // self._factor
        if columns < LEAST_COLUMNS:
            raise CalibrationError(NO_MARKERS)
        return values[:, : columns * self._factor].reshape(len(values), columns, -1).mean(axis=2)

    @cached_property
    def _coarse(self) -> Sinogram:
        return weigh(ndimage.uniform_filter1d(self._binned, len(self.lit) // _COARSE_VIEWS | 1, axis=0))

    @cached_property
    def sinogram(self) -> Sinogram:
        fine, coarse = self._fine.sinogram, weigh(self._binned).weight / self._factor
        return replace(fine, weight=fine.weight * min(np.median(coarse) / np.median(fine.weight), 1))

    @cached_property
    def lesson(self) -> MarkerModel:
        # Markers that the fine look has made out would be lost in the coarse pixels.
        if "lesson" in vars(self._fine) and self._fine.lesson.shapes.radius.max() < 3 * self._factor:
            raise CalibrationError(NO_MARKERS)
        return learn(self._coarse, self._hint and self._hint / self._factor).enlarged(self._factor)

    def detections(self, options: Options) -> Ways[Detections]:
        if options.method == "moments":
            raise CalibrationError(NO_MARKERS)
        return super().detections(options)

    def _shadows(self, lesson: MarkerModel, views: Ints | None = None) -> tuple[Shadows, Floats]:
        coarse = self._coarse.select(views) if views is not None else weigh(self._binned)
        shadows, std = find_shadows(coarse, lesson.enlarged(1 / self._factor))
        column = (shadows.column + 0.5) * self._factor - 0.5
        return replace(shadows, shapes=lesson.shapes, column=column), std * self._factor


def line_readings(make: Callable[[], Linescan]) -> Ways[ScanReading]:
    """The sinogram as it is, and then a coarse look at it."""
    fine = cache(make)
    return [fine, lambda: CoarseLinescan(fine())]
