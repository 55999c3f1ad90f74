"""A stack: as balls in space, or as the sinogram of a band of rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sinocal.beams import BEAMS
from sinocal.detection.ball_fit import BLUR_PX
from sinocal.detection.balls import BallKind, find_balls
from sinocal.detection.survey import Survey, survey
from sinocal.fitting.fit import Fit, Judge
from sinocal.fitting.on_centres import fit_centres
from sinocal.fitting.start import Start
from sinocal.io.defects import mask_defects
from sinocal.model import Centres, Detector, Freedom, Options, Scan, Sightings, lay_out
from sinocal.model.status import BLANK
from sinocal.readings.reading import ScanReading, require_line_freedoms
from sinocal.readings.sinogram import Linescan


def readings_of(scan: Scan, options: Options) -> list[Callable[[], ScanReading]]:
    """A stack is followed in 3D if it holds balls, and taken as a sinogram if it holds rods or one row of balls."""
    if scan.rows == 1:
        require_line_freedoms(options)
        return [lambda: Linescan(scan.sinogram())]
    seen = survey(scan)
    band, balls = partial(_band, scan, seen, options), partial(BallStack, scan, seen.kinds)
    if not seen.kinds or 2 not in BEAMS[options.rig.geometry]:
        return [band]
    return [band, balls] if seen.band_first and options.free in Freedom.USUAL else [balls, band]


def _band(scan: Scan, seen: Survey, options: Options) -> Linescan:
    values = seen.sign * scan.sinogram(*seen.band)
    warnings = mask_defects(values)
    if options.free not in Freedom.USUAL:
        warnings += ("--fit was left out: a sinogram shows no rotation or magnification of its views.",)
    reading = Linescan(values)
    reading.band, reading.warnings = seen.band, warnings
    reading.notes = (
        f"The stack was calibrated from the sinogram of rows {seen.band[0]} to {seen.band[1]}, so the axis' tilt "
        "and the vertical shifts are not measured.",
    )
    return reading


class BallStack(ScanReading):
    """The balls that were seen in a stack. The frames themselves are not kept."""

    def __init__(self, scan: Scan, kinds: tuple[BallKind, ...]) -> None:
        self._centres, height, blank = find_balls(scan, kinds)
        mass = height * np.asarray(self._centres.radius_px) ** 2
        # Heights on another scale than the scan's own are no attenuations.
        known = height if kinds[0].exposure is scan.exposure else None
        self.lit = np.arange(scan.views)
        self._sightings = lay_out(self._centres, Detector(scan.columns, scan.rows), known, mass)
        self._sightings.set_aside[blank] = BLANK
        shade = "dark" if (kinds[0].height > 0) == (scan.exposure.beam is not None) else "bright"
        radii = " and ".join(f"{kind.radius:.1f}" for kind in kinds)
        self.notes = (f"The markers are {shade} balls of about {radii} px radius, followed in 3D.",)

    def candidates(self) -> tuple[Centres, int]:
        return self.detected()[0], len(self.lit)

    def detected(self) -> tuple[Centres, Sightings]:
        return replace(self._centres, group=None), self._sightings

    def sightings(self, options: Options) -> list[Callable[[], Sightings]]:
        return [lambda: self._sightings]

    def fit(self, start: Start, options: Options, judge: Judge) -> Fit:
        return fit_centres(start, options, judge, BLUR_PX)
