"""The stage's nominal angles beside the data: when they help, and when they disagree. In degrees."""

import numpy as np

from sinocal.arrays import Floats, Mask, robust_std

# A good stage is off by a few tenths of a degree, so a common error above this is worth a warning or a prior.
WEAK_STD_DEG = 0.25
# Departures below this are the wobble that sinocal exists to measure, not a wrong statement.
_DISAGREEMENT_DEG = 1.0


def disagreement(angle: Floats, std: Floats, nominal: Floats, ok: Mask) -> list[str]:
    """A warning that names how the found angles depart from the nominal ones, if they do."""
    found, stated = angle[ok], nominal[ok]
    departure = found - stated
    limit = max(_DISAGREEMENT_DEG, 3 * float(np.median(std[ok])))
    if np.sqrt(np.mean(departure**2)) < limit or np.ptp(stated) == 0:
        return []
    slope, intercept = np.polyfit(stated, departure, 1)
    if robust_std(departure - slope * stated - intercept) < 0.5 * departure.std() and abs(slope) > 0.005:
        cause = f"the sample turned through {np.ptp(found):.1f}°, not the stated {np.ptp(stated):.1f}°"
    else:
        worst = int(np.flatnonzero(ok)[np.argmax(np.abs(departure))])
        cause = f"they differ by {departure.std():.2f}° RMS, and by {np.abs(departure).max():.1f}° in view {worst}"
    return [
        f"The nominal angles disagree with the data: {cause}. The result follows the data; check --angles."
    ]


def weak_angles(common_std: float, has_nominal_angles: bool) -> list[str]:
    """A warning where the error that all angles share, chiefly their scale, is large."""
    if common_std < WEAK_STD_DEG:
        return []
    remedy = "Use more markers, spread in depth" if has_nominal_angles else "Give the stage's --angles"
    return [
        f"The data fix the angles only weakly, to about {common_std:.2g}°: the range is small, or the markers "
        f"lie nearly in one plane. The error bars include this. {remedy}."
    ]
