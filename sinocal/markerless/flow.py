"""What the change from view to view says of the axis, with no fit.

As the sample turns, its detail runs at right angles to the axis, which leaves the sums along the rows as they are.
A stage that climbs moves those sums, and an axis that leans towards the beam turns the whole view.
"""

import numpy as np
from scipy import ndimage

from sinocal.markerless.frames import Frames
from sinocal.markerless.parabola import Departure
from sinocal.model.hypothesis import CLIMB, PITCH
from sinocal.support.arrays import Floats, tukey

_SIZE = (48, 64)
_SMOOTHING, _STRETCHES = 1.5, 12
# A climb makes up this share of the sums' change.
_EXPLAINED = 0.5
# The fits follow less than this: a climb in heights of the detector, and a pitch.
_LEAST_CLIMB, _LEAST_PITCH = 0.3, np.radians(10)


def other_motion(frames: Frames, angle: Floats) -> Departure | None:
    """A helix, with the climb in px as its size; or laminography, with the pitch."""
    small = frames.binned(*_SIZE)
    values, row = small.values - small.values.mean(axis=0), small.w[1] - small.w[0]
    taper = tukey(len(small.u), 0.1 if frames.fits else 0.4)
    sums, moments = (values @ (taper * small.u**power) for power in (0, 1))

    def slope(lines: Floats, order: int) -> Floats:
        return np.asarray(
            ndimage.gaussian_filter1d(lines, _SMOOTHING, order=order, mode="nearest")[:, 3:-3] / row**order
        )

    change, turn = np.diff(slope(sums, 1), axis=0), np.diff(angle)
    by_lift, by_roll = ((lines[1:] + lines[:-1]) / 2 for lines in (slope(sums, 2), slope(moments, 2)))
    lift, share = (np.sum(by_lift * part, axis=1) / (np.sum(by_lift**2, axis=1) + 1e-30) for part in (change, by_roll))
    # Each view's own lift is free, since the stage may jitter.
    by_pitch = (by_roll - share[:, None] * by_lift) * turn[:, None]
    pulls, information = np.sum(by_pitch * change, axis=1), np.sum(by_pitch**2, axis=1)
    sine = pulls.sum() / (information.sum() + 1e-30)
    climb = lift - sine * share * turn
    found = []
    if _LEAST_PITCH < abs(pitch := float(np.arcsin(np.clip(sine, -1, 1)))) < np.pi / 2:
        found.append(Departure(PITCH, 0.2 * frames.width * abs(sine), _odds(pulls), pitch))
    explained = lift**2 @ np.sum(by_lift**2, axis=1) > _EXPLAINED * np.sum(change**2)
    if explained and abs(total := float(climb.sum())) > _LEAST_CLIMB * max(frames.height, frames.width / 3):
        found.append(Departure(CLIMB, abs(total) / 4, _odds(climb), total))
    return max(found, key=lambda departure: departure.odds, default=None)


def _odds(parts: Floats) -> float:
    """That their mean is not 0, from the sums over some stretches, with Student's t."""
    sums = np.array([stretch.sum() for stretch in np.array_split(parts, _STRETCHES)])
    return float(_STRETCHES / 2 * np.log1p(sums.mean() ** 2 / (sums.var() + 1e-30)))
