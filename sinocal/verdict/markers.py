"""Whether each marker earns its place: seen where it is predicted, with one mass, in most views that should show it."""

import numpy as np

from sinocal.fitting.fit import Findings, Fit, Solution
from sinocal.support.arrays import Mask, robust_std
from sinocal.support.errors import CalibrationError

_MOST = 0.6
_NEARLY_ALL, _IDENTIFYING = 0.85, 0.92
_LEAST_VIEWS = 4
# A layout of fewer markers can hop among look-alikes, if there are this many of those for each.
_BEYOND_CHANCE, _MOST_STRAYS = 12, 0.8
# As a share, and beyond its noise: how much a marker's mass may vary from view to view.
_MASS_SPREAD = 0.25
# A layout that needs more false markers than this share is a false reading of the scan.
_MOST_UNEARNED = 0.2
# In the sum of two radii, on a line and on a plane. Beads cluster, and a blur makes them seem larger.
_CLOSEST = {1: 1.0, 2: 0.75}


def require_identity(solution: Solution, found: Findings) -> None:
    """Where the object has features like the markers, only a whole layout in nearly all views tells them apart."""
    if len(solution.markers) < 3 or solution.ok.sum() < _IDENTIFYING * found.tried.sum():
        raise CalibrationError(
            f"No markers were found that can be relied on: {len(solution.markers)} were followed through "
            f"{solution.ok.sum()} views, and the object has features like them. Give the markers' --radius."
        )


def drop_unearned(fit: Fit) -> list[str]:
    """Fit without the markers that do not earn their place, and give a note. Refuse if the rest are in doubt too."""
    earned, detections = _earned(fit), fit.found.good[fit.ok].sum(axis=0)
    strays = fit.found.strays[fit.ok].sum()
    if fit.found.due.any() and len(earned) < _BEYOND_CHANCE and strays > _MOST_STRAYS * detections.sum():
        raise CalibrationError(
            f"No markers were found that can be relied on: the {len(earned)} candidates that were followed are lost "
            "among others like them, which are probably features of the object. Give the markers' --radius."
        )
    if earned.all():
        return []
    if earned.sum() < fit.beam.free.least_markers or detections[~earned].sum() > _MOST_UNEARNED * detections.sum():
        raise CalibrationError(
            f"No markers were found that can be relied on: {np.sum(~earned)} of the {len(earned)} candidates that were "
            "followed are not seen, with one size and mass, in most of the views that should show them. They may be "
            "features of the object. Give --angles if the views are not in order; a fan scan needs --rig FILE."
        )
    fit.keep_only(earned)
    return [f"Of {len(earned)} candidates, {np.sum(~earned)} did not recur with one size and mass, and were left out."]


def _earned(fit: Fit) -> Mask:
    found = fit.found
    clear = fit.ok[:, None] & (found.clearance >= 1)
    due, shown = clear & found.due, clear & found.due & found.present
    earned = (shown.sum(axis=0) >= _MOST * due.sum(axis=0)) | (due.sum(axis=0) < _LEAST_VIEWS)
    # A marker that is there until it slips, or from then on, is no false one.
    for part in np.array_split(np.flatnonzero(fit.ok), 4)[::3]:
        earned |= shown[part].sum(axis=0) >= np.maximum(_NEARLY_ALL * due[part].sum(axis=0), _LEAST_VIEWS)
    mass = np.ma.masked_invalid(np.where(shown, found.mass, np.nan))
    # A thick section dims all markers alike as it tilts.
    mass = mass / np.ma.where(mass.count(axis=1) >= 4, np.ma.median(mass, axis=1), 1)[:, None]
    for marker in np.flatnonzero(mass.count(axis=0) >= _LEAST_VIEWS):
        own, noise = mass[:, marker].compressed(), np.median(found.mass_std[shown[:, marker], marker])
        earned[marker] &= robust_std(own - np.median(own)) < np.hypot(_MASS_SPREAD * np.median(own), 2 * noise)
    # Two solid markers cannot share their space: the smaller is a part of the other's shadow.
    gap = np.linalg.norm(fit.beam.points[:, None] - fit.beam.points, axis=2)
    inside = (gap < _CLOSEST[fit.beam.DIMENSIONS] * (found.radius[:, None] + found.radius)) & (
        found.radius[:, None] < found.radius
    )
    earned &= ~(inside.any(axis=1) & found.due.any())
    # A marker that the rig lists is there, however faint.
    return np.asarray(earned | (fit.beam.chain() is not None))
