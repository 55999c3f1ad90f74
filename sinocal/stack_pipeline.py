"""A stack of balls through the stages: detect a view at a time, follow, solve in 3D."""

from dataclasses import replace

import numpy as np

from sinocal.centres import UNASSIGNED, UNGROUPED, Centres
from sinocal.detection.ball_fit import BLUR_PX
from sinocal.detection.balls import BallKind, find_balls
from sinocal.errors import CalibrationError
from sinocal.geometry import Detector
from sinocal.options import Options
from sinocal.scan import Scan
from sinocal.solvers.from_centres import solve_from_start
from sinocal.solvers.layout import find_start
from sinocal.solvers.sightings import lay_out
from sinocal.solvers.solution import Solution
from sinocal.status import BLANK


class Stack:
    """The balls that were seen in a stack. The frames themselves are not kept."""

    def __init__(self, scan: Scan, kinds: tuple[BallKind, ...]) -> None:
        self.centres, self.height, self.blank = find_balls(scan, kinds)
        # Heights on another scale than the scan's own are no attenuations.
        self.unit = 1.0 if kinds[0].exposure is scan.exposure else np.nan
        self.sightings = lay_out(self.centres, Detector(scan.columns, scan.rows))

    def detect(self, options: Options) -> Centres:
        """The balls, with their identities where they can be followed."""
        marker = np.full(len(self.centres), UNASSIGNED)
        try:
            slot = find_start(self.sightings, options).slot
        except CalibrationError:
            return replace(self.centres, group=None, notes=(UNGROUPED,))
        view, index = np.nonzero(slot >= 0)
        marker[self.sightings.entry[view, slot[view, index]]] = index
        return replace(self.centres, group=None, marker=marker)

    def solve(self, options: Options) -> Solution:
        """Every view's geometry, by the options' method."""
        start = find_start(self.sightings, options)
        solution = solve_from_start(start, self.sightings, options)
        solution.status[self.blank] = BLANK
        height = self.sightings.usual(np.append(self.height, np.nan)[self.sightings.entry], start.slot)
        mass = self.sightings.relative(self.height * np.asarray(self.centres.radius_px) ** 2, start.slot)
        return replace(solution, height=self.unit * height, blur=BLUR_PX, mass=mass)
