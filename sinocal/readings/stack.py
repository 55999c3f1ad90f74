"""A stack: as balls in space, or as the sinogram of a band of rows."""

from dataclasses import replace
from functools import partial

import numpy as np

from sinocal.beams import BEAMS
from sinocal.detection.ball_fit import BLUR_PX
from sinocal.detection.balls import find_balls
from sinocal.detection.survey import Survey, survey
from sinocal.detection.textured import find_by_template, learn_template
from sinocal.fitting.fit import Fit, Judge
from sinocal.fitting.on_centres import fit_centres
from sinocal.fitting.start import Start
from sinocal.io.defects import mask_defects
from sinocal.model import Centres, Detections, Detector, Freedom, Options, Record, Scan, lay_out
from sinocal.model.status import BLANK
from sinocal.readings.reading import ScanReading, Ways, require_line_freedoms
from sinocal.readings.sinogram import NO_MARKERS, Linescan, line_readings
from sinocal.support.arrays import Floats, Mask
from sinocal.support.errors import CalibrationError

# A smaller residual is not worth a second look at the frames.
_FINE_PX = 0.06


def readings_of(scan: Scan, options: Options) -> list[Ways[ScanReading]]:
    """A stack is followed in 3D if it holds balls, and taken as a sinogram if it holds rods or one row of balls."""
    if scan.rows == 1:
        require_line_freedoms(options)
        return [line_readings(lambda: Linescan(scan.sinogram(), options.radius_px))]
    seen = survey(scan, options.radius_px)
    band = line_readings(partial(_band, scan, seen, options))
    if not seen.frames or 2 not in BEAMS[options.rig.geometry]:
        return [band]
    balls: Ways[ScanReading] = [partial(_plain_balls, scan, seen)] * bool(seen.kinds)
    balls.insert(0 if seen.rivalled else 1, partial(_learnt_balls, scan, seen, options.radius_px))
    if options.rig.markers:
        return [balls]
    return [band, balls] if seen.band_first and options.free in Freedom.ON_A_LINE else [balls, band]


def _band(scan: Scan, seen: Survey, options: Options) -> Linescan:
    values = seen.sign * scan.sinogram(*seen.band)
    warnings = mask_defects(values)
    if options.free not in Freedom.ON_A_LINE:
        warnings += ("--fit was left out: a sinogram shows no rotation or magnification of its views.",)
    reading = Linescan(values, options.radius_px)
    reading.band, reading.warnings = seen.band, warnings
    # Round features that pass through the band are no rods.
    reading.rivalled = bool(seen.kinds) and not seen.band_first
    reading.notes = (
        f"The stack was calibrated from the sinogram of rows {seen.band[0]} to {seen.band[1]}, so the axis' tilt "
        "and the vertical shifts are not measured.",
    )
    return reading


def _plain_balls(scan: Scan, seen: Survey) -> "BallStack":
    return BallStack(scan, seen, [(kind.radius, kind.height) for kind in seen.kinds], *find_balls(scan, seen.kinds))


def _learnt_balls(scan: Scan, seen: Survey, hint: float | None) -> "BallStack":
    template = learn_template(seen.frames, seen.exposure, hint)
    if template is None:
        raise CalibrationError(NO_MARKERS)
    kind = (template.radius * template.whitener.factor, template.height)
    return BallStack(scan, replace(seen, rivalled=hint is None), [kind], *find_by_template(scan, template))


class BallStack(ScanReading):
    """The balls that were seen in a stack, of these kinds (radius, height). The frames themselves are not kept."""

    def __init__(
        self, scan: Scan, seen: Survey, kinds: list[tuple[float, float]], centres: Centres, height: Floats, blank: Mask
    ) -> None:
        # Heights on another scale than the scan's own are no attenuations.
        known = height if seen.exposure is scan.exposure else None
        self.lit, self._centres, self.rivalled = np.arange(scan.views), centres, seen.rivalled
        mass = height * np.asarray(centres.radius_px) ** 2
        self._detections = lay_out(centres, Detector(scan.columns, scan.rows), known, mass)
        self._detections.set_aside[blank] = BLANK
        shade = "dark" if (kinds[0][1] > 0) == (scan.exposure.beam is not None) else "bright"
        radii = " and ".join(f"{radius:.1f}" for radius, _ in kinds)
        self.notes = (f"The markers are {shade} balls of about {radii} px radius, followed in 3D.",)

    def suffices(self, record: Record) -> bool:
        noise = float(np.median(self._detections.std[self._detections.seen]))
        return record.ok.sum() >= 0.97 * np.sum(self._detections.set_aside == "") and (
            record.residual_px < max(_FINE_PX, 2.5 * noise)
        )

    def candidates(self) -> tuple[Centres, int]:
        return self.detected()[0], len(self.lit)

    def detected(self) -> tuple[Centres, Detections]:
        return replace(self._centres, group=None), self._detections

    def detections(self, options: Options) -> Ways[Detections]:
        return [lambda: self._detections]

    def fit(self, start: Start, options: Options, judge: Judge) -> Fit:
        return fit_centres(start, options, judge, BLUR_PX)
