"""A sinogram or linogram."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from sinocal.detection.noise import Sinogram, weigh
from sinocal.detection.picture import Shadows
from sinocal.detection.shadows import NO_MARKERS, Lesson, find_shadows, learn, trustworthy
from sinocal.detection.sizes import LEAST_COLUMNS, lone_shadows
from sinocal.fitting.fit import Fit, Judge
from sinocal.fitting.on_centres import fit_centres
from sinocal.fitting.on_pixels import PixelFit
from sinocal.fitting.start import Start
from sinocal.model import Centres, Detector, Options, Sightings, lay_out
from sinocal.model.shadow import crowded
from sinocal.model.status import OVERLAP
from sinocal.readings.reading import ScanReading
from sinocal.support.arrays import Floats, Ints, Mask
from sinocal.support.errors import CalibrationError

# The layout is learnt from this many views at first, and from more only if that fails.
_LAYOUT_VIEWS = (96, 600)
# Shadows nearer than this share of touching are too entangled to count as two detected centres.
_RESOLVED = 0.6
_DENSE = 0.6


class Linescan(ScanReading):
    """A sinogram without its blank views, and what it has taught about its markers."""

    def __init__(self, attenuation: Floats) -> None:
        self.detector, self.lit = Detector(attenuation.shape[1]), np.flatnonzero(np.isfinite(attenuation).any(axis=1))
        self._attenuation = attenuation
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
    def lesson(self) -> Lesson:
        return learn(self.sinogram)

    def candidates(self) -> tuple[Centres, int]:
        centres, views = self._latest
        if not len(centres):
            with suppress(CalibrationError):
                centres, views = lone_shadows(self.sinogram)
        return replace(centres, views=len(self._attenuation), view=self.lit[views[centres.view]]), len(views)

    def detected(self) -> tuple[Centres, Sightings]:
        shadows, std = find_shadows(self.sinogram, self.lesson)
        return self._laid_out(shadows, std, ~crowded(shadows.column, shadows.radius, _RESOLVED))

    def sightings(self, options: Options) -> list[Callable[[], Sightings]]:
        if options.method == "moments":
            return [partial(self._in_every_view, options)]
        counts = _LAYOUT_VIEWS[: 1 + (self.sinogram.views > _LAYOUT_VIEWS[0])]
        return [partial(self._in_some_views, count, options) for count in counts]

    def fit(self, start: Start, options: Options, judge: Judge) -> Fit:
        if options.method == "moments":
            return fit_centres(start, options, judge, self.lesson.shapes.blur)
        return PixelFit(self.sinogram, self._lesson_for(options), start, options, judge)

    def _lesson_for(self, options: Options) -> Lesson:
        if options.free.least_markers > 1:
            return self.lesson
        # With no layout to expose them, the object's own round features must be kept out by their density.
        shapes = self.lesson.shapes
        density = shapes.height / shapes.radius
        return replace(self.lesson, shapes=shapes.select(np.flatnonzero(density > _DENSE * density.max())))

    def _in_every_view(self, options: Options) -> Sightings:
        shadows, std = find_shadows(self.sinogram, self._lesson_for(options))
        sightings = self._laid_out(shadows, std, np.isfinite(shadows.column))[1]
        sightings.set_aside[crowded(shadows.column, shadows.radius).any(axis=1)] = OVERLAP
        return sightings

    def _in_some_views(self, count: int, options: Options) -> Sightings:
        """In views spread evenly over the order of angles."""
        views = self.sinogram.views
        sample = np.sort(np.argsort(options.abscissa(views), kind="stable")[:: -(-views // count)])
        shadows, std = find_shadows(self.sinogram.select(sample), self._lesson_for(options))
        return self._laid_out(shadows, std, trustworthy(shadows, std, options.free.least_markers), sample)[1]

    def _laid_out(
        self, shadows: Shadows, std: Floats, keep: Mask, sample: Ints | None = None
    ) -> tuple[Centres, Sightings]:
        kept = np.nonzero(np.isfinite(shadows.column) & keep)
        if not len(kept[0]):
            raise CalibrationError(NO_MARKERS)
        radius, height = shadows.radius[kept], shadows.shapes.height[shadows.kind[kept]]
        centres = Centres(len(std), kept[0], shadows.column[kept], radius_px=radius, std_px=std[kept])
        self._latest = centres, np.arange(len(std)) if sample is None else sample
        sightings = lay_out(centres, self.detector, height, shadows.gain[kept] * radius * height)
        return centres, replace(sightings, view=self._latest[1])
