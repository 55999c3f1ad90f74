"""The stages joined: a scan or its centres in, a calibration out."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sinocal.calibration import Calibration
from sinocal.centres import Centres
from sinocal.errors import CalibrationError, InputError
from sinocal.geometry import Detector
from sinocal.options import Options
from sinocal.rig import FanRig
from sinocal.scan import Scan
from sinocal.sinogram_pipeline import Linescan
from sinocal.solve.from_centres import solve_moments, solve_refined
from sinocal.solve.layout import find_start
from sinocal.solve.result import to_calibration
from sinocal.solve.sightings import lay_out
from sinocal.solve.solution import Solution


def calibrate_scan(scan: Scan, options: Options) -> Calibration:
    detector = Detector(scan.columns, scan.rows, options.rig.pixel_size)
    calibration = _calibrate(Linescan(scan.sinogram()).solve, options, detector)
    return replace(calibration, notes=(*scan.notes, *calibration.notes), warnings=(*scan.warnings, *calibration.warnings))


def solve_centres(centres: Centres, detector: Detector, options: Options) -> Calibration:
    """Calibrate from detected centres alone."""
    return _calibrate(lambda chosen: _solve(centres, detector, chosen), options, detector)


def _solve(centres: Centres, detector: Detector, options: Options) -> Solution:
    sightings = lay_out(centres, detector)
    start = find_start(sightings, options, grouped=centres.group is not None)
    return (solve_moments if options.method == "moments" else solve_refined)(start, sightings, options)


def _calibrate(solve: Callable[[Options], Solution], options: Options, detector: Detector) -> Calibration:
    """With --fix-angles, markers that can check the angles still do: the stage's wobble then spares the shifts."""
    if options.fix_angles:
        free = replace(options, fix_angles=False)
        with suppress(CalibrationError):
            calibration = to_calibration(solve(free), free, detector, trust_angles=True)
            if calibration.ok.mean() > 0.9:
                return calibration
    return to_calibration(solve(options), options, detector, options.fix_angles)
