"""The stage's nominal angles beside the data: when they help, and when they disagree."""

import numpy as np

from sinocal.arrays import Floats, Mask, robust_std
from sinocal.options import Options
from sinocal.solvers.bundle import Prior, Uncertainty
from sinocal.solvers.gauge import frame_angles
from sinocal.solvers.models import Model, Parallel, Spatial

# A good stage is off by a few tenths of a degree, so a common error above this is worth a warning or a prior.
_WEAK_STD_DEG = 0.25
_LEAST_STAGE_STD_DEG = 0.5
# Departures below this are the wobble that sinocal exists to measure, not a wrong statement.
_DISAGREEMENT_DEG = 1.0


def weak_prior(model: Model, uncertainty: Uncertainty, ok: Mask, options: Options) -> tuple[Model, Prior, str] | None:
    """The model in the nominal frame, a prior and a note, if the data are weak and allow the nominal angles."""
    if options.angles_deg is None or options.fix_angles or not isinstance(model, Parallel | Spatial):
        return None
    common = np.sqrt(uncertainty.common[ok, 0].mean())
    if np.degrees(common) < _WEAK_STD_DEG:
        return None
    nominal = np.radians(options.angles_deg)
    model = model.framed(frame_angles(model.pose[:, 0], ok, nominal))
    departure = model.pose[ok, 0] - nominal[ok]
    trend = np.polynomial.Polynomial.fit(nominal[ok], departure, min(3, len(np.unique(nominal[ok])) - 1))(nominal[ok])
    if trend.std() > 4 * common and common < 0.1 * model.pose[ok, 0].std():
        return None
    std = max(float(np.std(departure - trend)), np.radians(_LEAST_STAGE_STD_DEG))
    note = f"The data alone fix the angles to {np.degrees(common):.2g}° only, so the nominal ones served as a prior."
    return model, Prior(nominal, std), note


def disagreement(angle: Floats, std: Floats, nominal: Floats, ok: Mask, trusted: bool) -> list[str]:
    """A warning that names how the found angles depart from the nominal ones, if they do. In degrees."""
    found, stated = angle[ok], nominal[ok]
    departure = found - stated
    limit = max(_DISAGREEMENT_DEG, 3 * float(np.median(std[ok])))
    if (np.sqrt(np.mean(departure**2)) < limit and np.abs(departure).max() < 5 * limit) or np.ptp(stated) == 0:
        return []
    slope, intercept = np.polyfit(stated, departure, 1)
    if robust_std(departure - slope * stated - intercept) < 0.5 * departure.std() and abs(slope) > 0.005:
        cause = f"the sample turned through {np.ptp(found):.1f}°, not the stated {np.ptp(stated):.1f}°"
    else:
        worst = int(np.flatnonzero(ok)[np.argmax(np.abs(departure))])
        cause = f"they differ by {departure.std():.2f}° RMS, and by {np.abs(departure).max():.1f}° in view {worst}"
    outcome = "They were kept, as --fix-angles asks" if trusted else "The result follows the data"
    return [f"The nominal angles disagree with the data: {cause}. {outcome}; check --angles."]


def weak_angles(common_std_deg: float, has_nominal_angles: bool) -> list[str]:
    """A warning where the error that all angles share, chiefly their scale, is large."""
    if common_std_deg < _WEAK_STD_DEG:
        return []
    remedy = "Use more markers, spread in depth" if has_nominal_angles else "Give the stage's --angles"
    return [
        f"The data fix the angles only weakly, to about {common_std_deg:.2g}°: the range is small, or the markers "
        f"lie nearly in one plane. The error bars include this. {remedy}."
    ]
