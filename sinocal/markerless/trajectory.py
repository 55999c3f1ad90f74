"""The initial estimate on a trajectory that is no upright circle, such as a helix or laminography.

The nominal geometry is taken as it is. Only the detector's offset is searched for, with whatever else the flags leave
open. The best is that under which a coarse volume predicts the views that it was not given.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from sinocal.beams.cone import Cone
from sinocal.beams.upright import at_the_origin, cone_through
from sinocal.beams.vectors import unit
from sinocal.markerless.initial import USUAL_TILT_STD, Initial
from sinocal.markerless.key_views import KeyViews
from sinocal.markerless.moves import steady_beam, turned, with_shifts
from sinocal.markerless.neighbours import jitter
from sinocal.markerless.parameters import Prior
from sinocal.markerless.projection_matching import prediction_error
from sinocal.markerless.stated import Stated
from sinocal.markerless.views import Views
from sinocal.model import Cause, Misreading, NoFitError, Trajectory
from sinocal.support.arrays import Floats, spread_indices
from sinocal.support.progress import stage

# In widths of the detector: where the axis is looked for, the error of what is found, and a source's usual distance.
_OFFSETS, _OFFSET_STD, _USUAL_DISTANCE = np.linspace(-0.21, 0.21, 15), 0.05, 3
# The cells across the detector: for that search, and to rank what it finds.
_SEARCH_CELLS, _RANKING_CELLS = 10, 18
_MOST_VIEWS = 60
# A cone that was not stated, or other conventions of a start, must leave less than this share of the error.
_CLEARLY = 0.8
# Views that are twice as far apart predict each other about this much worse.
_SPARSER = 4
# A geometry whose prediction correlates less than this with the views is not theirs.
_LEAST_CORRELATION = 0.4


def progress_along(start: Trajectory) -> Floats:
    """For each view, the angle that the rays or the detector have turned through on the way to it."""
    order = start.order
    steps = np.linalg.norm(np.diff(unit(start.vectors[order][:, [0, 2]]), axis=0), axis=2).max(axis=1)
    progress = np.zeros(len(order))
    progress[order] = start.angle[order[0]] + np.cumsum(np.append(0, steps + 1e-6))
    return progress


def from_a_start(keys: KeyViews, progress: Floats, start: Trajectory, stated: Stated) -> tuple[Cone, Initial]:
    """All views' nominal beam, and the key views' initial estimate. Raises if other conventions suit far better."""

    def at_keys(beam: Cone) -> Cone:
        return beam.with_pose(beam.pose[keys.indices])

    def beam_of(how: Misreading) -> Cone:
        return turned(cone_through(at_the_origin(start.misread(how)), start.point_source), -keys.quarters)

    nominal = beam_of(Misreading.NONE)
    error, offset = _best_offset(keys.views, at_keys(nominal))
    with stage("Reading the start in other ways"):
        errors = {how: _best_offset(keys.views, at_keys(beam_of(how)), offset)[0] for how in start.misreadings}
    if Misreading.TWICE in errors:
        errors[Misreading.TWICE] /= _SPARSER
    likeliest = min(errors, key=errors.__getitem__)
    if errors[likeliest] < _CLEARLY * min(error, 1 - _LEAST_CORRELATION):
        raise NoFitError(Cause.MISREAD, likeliest.value)
    return nominal, _initial(keys, at_keys(nominal), progress, (error, offset), 0.0, stated)


def from_a_pitch(keys: KeyViews, angle: Floats, pitch: float, stated: Stated) -> tuple[Cone, Initial]:
    """The same for laminography. Flags leave the pitch's sign and the source's side open, and perhaps the beam."""
    views = keys.views
    size = stated.perspective or 1 / (_USUAL_DISTANCE * views.width)
    perspectives = {True: (size, -size), False: (0.0,), None: (0.0, size, -size)}[stated.is_cone]
    beams = [
        replace(steady_beam(angle, 0.0, stated.tilt, side), pitch=sign * pitch)
        for side in perspectives
        for sign in (1, -1)
    ]
    shifts = 0.0 if stated.steady else jitter(views, angle[keys.indices], stated.tilt)
    at_keys = [beam.with_pose(beam.pose[keys.indices]) for beam in beams]
    found = [_best_offset(views, with_shifts(beam, shifts)) for beam in at_keys[:2]]
    found += [_best_offset(views, with_shifts(beam, shifts), min(found)[1]) for beam in at_keys[2:]]
    best = np.argmin(
        [error / (_CLEARLY if beam.perspective else 1) for (error, _), beam in zip(found, beams, strict=True)]
    )
    return beams[best], _initial(keys, at_keys[best], angle, found[best], shifts, stated)


def _initial(
    keys: KeyViews, nominal: Cone, progress: Floats, found: tuple[float, float], shifts: Floats | float, stated: Stated
) -> Initial:
    error, offset = found
    if 1 - error < _LEAST_CORRELATION:
        raise NoFitError(Cause.NO_OBJECT, f"{max(1 - error, 0):.2f}")
    views, placed = keys.views, with_shifts(nominal, np.array([offset, 0]))
    no_shifts = np.zeros((len(keys.indices), 2))
    centre_std = _OFFSET_STD * views.width
    prior = Prior(
        views,
        placed,
        no_shifts,
        placed,
        progress[keys.indices],
        centre_std,
        USUAL_TILT_STD,
        stated.perspective,
        stated.steady,
    )
    return Initial(with_shifts(placed, shifts), prior)


@stage("Looking for the axis")
def _best_offset(views: Views, beam: Cone, known: float | None = None) -> tuple[float, float]:
    """The least prediction error, and the offset of the axis that gives it. That may be `known` but for its sign."""
    few = spread_indices(len(beam.pose), _MOST_VIEWS)
    views, beam = views.select(few), beam.with_pose(beam.pose[few])

    @cache
    def error(offset: float, cells: int) -> float:
        return prediction_error(views, with_shifts(beam, np.array([offset, 0])), cells)

    def best(offsets: Floats, cells: int) -> tuple[float, float]:
        errors = np.array([error(round(offset, 6), cells) for offset in offsets])
        # Where the views cannot tell, the nominal place stands.
        index = np.argmin(errors * (1 + np.abs(offsets) / views.width))
        return float(errors[index]), float(offsets[index])

    if known is not None:
        return best(np.unique([known, -known, 0.0]), _RANKING_CELLS)
    offsets = _OFFSETS * views.width
    _, coarse = best(offsets, _SEARCH_CELLS)
    return best(coarse + (offsets[1] - offsets[0]) * np.array([-1, 0, 1]) / 2, _RANKING_CELLS)
