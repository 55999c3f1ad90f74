"""Outliers among the markers: candidates that are features of the object, and markers that moved."""

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.fit import Findings
from sinocal.model import Cause, NoFitError
from sinocal.support.arrays import Mask, known_median, median, robust_std
from sinocal.support.chance import too_many

# What a marker is. Where it stands clear, it is seen in this share of all views, or of those at one end of the scan
# if it slipped, …
_SEEN, _SEEN_AT_AN_END = 0.6, 0.85
# … is an outlier in at most this share, unless all markers are more often, …
_MOST_FAILING = 0.06
# … its mass varies by at most this share beyond its noise, …
MASS_SPREAD = 0.25
# … and it keeps this share of the sum of two radii from any other, on a line and on a plane, where blur inflates them.
_CLOSEST = {1: 1.0, 2: 0.75}
_LEAST_VIEWS = 4
# A layout that rests on false markers for more than this share of its shadows has misread the scan.
_MOST_FALSE = 0.2


def true_markers(beam: Beam, found: Findings, views: Mask) -> Mask:
    """The candidates that behave as markers in these views. All that a rig lists are there, however faint."""
    if beam.chain() is not None:
        return np.ones(len(beam.points), dtype=bool)
    due = views[:, None] & (found.clearance >= 1) & found.due
    shown = due & found.present
    true = (shown.sum(axis=0) >= _SEEN * due.sum(axis=0)) | (due.sum(axis=0) < _LEAST_VIEWS)
    for end in np.array_split(np.flatnonzero(views), 4)[::3]:
        true |= shown[end].sum(axis=0) >= np.maximum(_SEEN_AT_AN_END * due[end].sum(axis=0), _LEAST_VIEWS)
    mass = np.where(shown & np.isfinite(found.mass), found.mass, np.nan)
    # A thick section dims all markers alike as it tilts.
    usual = np.where(np.isfinite(mass).sum(axis=1) >= _LEAST_VIEWS, known_median(mass.T), 1)
    mass /= np.where(usual == 0, np.nan, usual)[:, None]
    # Its mass tells a marker from other shadows, if there are any. Alone, it varies with the flux.
    contested = len(true) > beam.free.least_markers or found.strays[views].any()
    for marker in np.flatnonzero((np.isfinite(mass).sum(axis=0) >= _LEAST_VIEWS) & contested):
        own, noise = mass[np.isfinite(mass[:, marker]), marker], median(found.mass_std[shown[:, marker], marker])
        true[marker] &= robust_std(own - median(own)) < np.hypot(MASS_SPREAD * median(own), 2 * noise)
    gap, radius = np.linalg.norm(beam.points[:, None] - beam.points, axis=2), found.radius
    inside = (gap < _CLOSEST[beam.DIMENSIONS] * (radius[:, None] + radius)) & (radius[:, None] < radius)
    true &= ~(inside.any(axis=1) & found.due.any())
    shadows = found.good[views].sum(axis=0)
    if true.sum() < beam.free.least_markers or shadows[~true].sum() > _MOST_FALSE * shadows.sum():
        raise NoFitError(
            Cause.NOT_RIGID, f"{np.sum(~true)} of the {len(true)} candidates do not recur with one size and mass"
        )
    return true


def moved_marker(found: Findings, views: Mask) -> int | None:
    """The marker, if any, that fails far more often than the others in these views."""
    # A hardened or scattered beam weakens shadows where they overlap, so only the others can testify.
    seen = found.visible & views[:, None] & (found.clearance >= 1)
    failing, count = np.sum(found.failing & seen, axis=0), seen.sum(axis=0)
    share = failing / np.maximum(count, 1)
    moved = too_many(failing, count, max(_MOST_FAILING, 2 * float(np.median(share))), len(share))
    return int(np.argmax(share * moved)) if moved.any() else None
