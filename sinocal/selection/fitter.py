"""From a hypothesis to its fit, or to the reason why it has none. Work that hypotheses share is done once."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from sinocal.detection.fixed_pattern import without_fixed_pattern
from sinocal.detection.survey import Survey, survey
from sinocal.fitting.start import Start
from sinocal.fitting.variation import vary
from sinocal.io.defects import mask_defects
from sinocal.model import (
    Cause,
    Centres,
    Detections,
    Detector,
    Failure,
    Freedom,
    Hypothesis,
    Images,
    Misreading,
    NoFitError,
    Options,
    Scan,
    lay_out,
)
from sinocal.selection.sources import Balls, BinnedLines, Lines, MarkerSource, Table
from sinocal.selection.trial import Outcome, Trial
from sinocal.tracking.layout import track, with_freedoms

Shared = TypeVar("Shared")


class Fitter:
    """For one scan or table of centres."""

    def __init__(self, given: Scan | Centres, detector: Detector, options: Options) -> None:
        self.given, self.detector, self.options = given, detector, options
        self._shared: dict[Hashable, Any] = {}
        self._lost: dict[Hypothesis, list[tuple[Detections, Failure]]] = defaultdict(list)

    def fit(self, hypothesis: Hypothesis, parent: Trial | None) -> Outcome:
        """From the images, from the parent's fit and the images again, or on the parent's evidence alone."""
        try:
            source, options = self.source(hypothesis), self.options_for(hypothesis)
            if parent is None:
                start = self.start(hypothesis)
                if start.beam.finds(Freedom.PERSPECTIVE) and not hypothesis.cone:
                    return Failure(Cause.PERSPECTIVE)
            elif hypothesis.passes > parent.hypothesis.passes:
                # Only a start from a sample of the views has anything to gain from a fit to all.
                start = parent.fit.observed.start if hypothesis.sample else self.start(hypothesis)
            else:
                return vary(parent.fit, hypothesis, options)
            if not start.solved.any():
                return Failure(Cause.LOST)
            return source.fit(with_freedoms(start, hypothesis.free, options), options)
        except NoFitError as error:
            return error.failure

    def options_for(self, hypothesis: Hypothesis) -> Options:
        """For its source's lit views, and with the angles free if it frees them."""
        options = self.options.for_views(self.source(hypothesis).lit)
        if options.start and hypothesis.misreading is not Misreading.NONE:
            start = options.start.misread(hypothesis.misreading)
            options = replace(options, start=start, angles_deg=np.degrees(start.angle))
        return replace(options, free=options.free | hypothesis.free & Freedom.ANGLE)

    def first_look(self, fixed_pattern: bool) -> Survey | None:
        """What a few frames of a stack show. None for a sinogram, or if there is no such pattern."""
        try:
            scan = self._scan(fixed_pattern)
        except NoFitError:
            return None
        return self._once(
            ("survey", fixed_pattern), lambda: survey(scan, self.options.radius_px) if scan.rows > 1 else None
        )

    def source(self, hypothesis: Hypothesis) -> MarkerSource:
        return self._once(hypothesis.way_to_read, lambda: self._source(hypothesis))

    def detect(self, hypothesis: Hypothesis) -> tuple[Centres, Detections]:
        options = self.options_for(hypothesis)
        key = hypothesis.way_to_read, hypothesis.sample, options.free
        return self._once(key, lambda: self.source(hypothesis).detect(hypothesis.sample, options))

    def start(self, hypothesis: Hypothesis) -> Start:
        """Both beams, and all passes, share their tracks."""
        options = self.options_for(hypothesis)
        options = replace(options, angles_deg=None) if hypothesis.stored_order else options
        key = replace(hypothesis, free=options.free, passes=1)
        return self._once(key, lambda: self._track(key, self.detect(hypothesis)[1], options))

    def _track(self, hypothesis: Hypothesis, detections: Detections, options: Options) -> Start:
        """Another way to find the same balls would only lose them again."""
        lost = self._lost[replace(hypothesis, images=Images.BALLS, fixed_pattern=False)]
        for earlier, failure in lost if detections.dimensions == 2 else ():
            if detections.same_as(earlier):
                raise NoFitError(failure.cause, failure.detail)
        try:
            return track(detections, hypothesis.layout, options)
        except NoFitError as error:
            lost.append((detections, error.failure))
            raise

    def _once(self, key: Hashable, make: Callable[[], Shared]) -> Shared:
        if key not in self._shared:
            try:
                self._shared[key] = make()
            except NoFitError as error:
                self._shared[key] = error.failure
        if isinstance(made := self._shared[key], Failure):
            raise NoFitError(made.cause, made.detail)
        return made

    def _scan(self, fixed_pattern: bool) -> Scan:
        scan = self.given
        assert isinstance(scan, Scan)
        flattened = self._once("flattened", lambda: without_fixed_pattern(scan)) if fixed_pattern else scan
        if flattened is None:
            raise NoFitError(Cause.NO_PATTERN)
        return flattened

    def _source(self, hypothesis: Hypothesis) -> MarkerSource:
        if isinstance(self.given, Centres):
            return Table(self.given, lay_out(self.given, self.detector))
        if hypothesis.images is Images.BINNED_SINOGRAM:
            fine = self.source(replace(hypothesis, images=Images.SINOGRAM))
            assert isinstance(fine, Lines)
            return BinnedLines(fine)
        scan, seen = self._scan(hypothesis.fixed_pattern), self.first_look(hypothesis.fixed_pattern)
        if seen is None:
            return Lines(scan.sinogram(), self.options.radius_px)
        if hypothesis.images is not Images.SINOGRAM:
            return Balls(scan, seen, hypothesis.images, self.options.radius_px)
        values = seen.sign * scan.sinogram(*seen.band)
        warnings, lines = mask_defects(values), Lines(values, self.options.radius_px)
        if self.options.free not in Freedom.ON_A_LINE:
            warnings += ("--fit was left out: a sinogram shows no rotation or magnification of its views.",)
        lines.band, lines.warnings = seen.band, warnings
        lines.notes = (
            f"The stack was calibrated from the sinogram of rows {seen.band[0]} to {seen.band[1]}, so the axis' tilt "
            "and the vertical shifts are not measured.",
        )
        return lines
