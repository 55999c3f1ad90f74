"""The key views of a scan without markers, turned so that the axis is upright, and their initial estimate."""

import numpy as np

from sinocal.markerless.initial import Initial, on_a_circle
from sinocal.markerless.key_views import KeyViews
from sinocal.markerless.neighbours import (
    Registration,
    are_in_order,
    jitter,
    jitter_std,
    neighbouring_detail,
    register,
    with_return_views,
)
from sinocal.markerless.orientation import lies_along_rows
from sinocal.markerless.stated import Arc, Stage, Stated
from sinocal.markerless.views import Views, has_detail
from sinocal.model import Cause, NoFitError, Options, Scan
from sinocal.model.status import BLANK
from sinocal.support.arrays import Floats, Ints

_LEAST_VIEWS, _LEAST_COLUMNS, _LEAST_ARC_DEG = 12, 24, 30
# A sample that travels this share of the detector's height, and of its width, leaves too few rows that all views share.
_HELIX_HEIGHTS, _HELIX_WIDTHS = 0.7, 0.1
# What an upright axis gains in the mirror search's score, for being the custom.
_CUSTOM = 0.3
# An axis along the rows takes a close match, or one with this share of the correlation of neighbouring views.
_ALONG_THE_ROWS = 0.8
# In pixels of the views: registering their neighbours finds less jitter than this on a steady stage.
_MOST_JITTER = 0.4
# Views in no order that correlate this well all show the same.
_IDENTICAL = 0.9


def key_views(scan: Scan, order: Ints, progress: Floats, quarters: int, stated: Stated, least_arc_deg: int) -> KeyViews:
    """Raises unless they are enough, and show something."""
    columns = scan.rows if quarters % 2 else scan.columns
    _require_enough(progress[order], columns, least_arc_deg)
    keys = KeyViews.read(scan, order, quarters, stated.steady)
    _require_enough(progress[keys.indices], columns, least_arc_deg)
    if not has_detail(keys.views.values):
        raise NoFitError(Cause.NO_DETAIL)
    return keys


def _require_enough(progress: Floats, columns: int, least_arc_deg: int) -> None:
    arc = float(np.degrees(np.ptp(progress))) if len(progress) else 0.0
    if len(np.unique(progress)) < _LEAST_VIEWS or arc < least_arc_deg or columns < _LEAST_COLUMNS:
        raise NoFitError(
            Cause.FEW_VIEWS,
            f"Without markers it takes {_LEAST_VIEWS} views over {least_arc_deg}°, of {_LEAST_COLUMNS} columns. This "
            f"scan has {len(progress)} with a signal, over {arc:.3g}°, of {columns}",
        )


def ways_to_turn(scan: Scan, options: Options, order: Ints, progress: Floats, quarters: int) -> list[int]:
    """The quarter turns that may set the axis upright, the likelier first."""
    if options.axis_tilt_deg or min(scan.rows, scan.columns) < 2 * _LEAST_COLUMNS:
        return [quarters]
    _require_enough(progress[order], scan.columns, _LEAST_ARC_DEG)
    return [1, 0] if lies_along_rows(scan, order, float(np.ptp(progress[order]))) else [0, 1]


def upright_estimate(
    scan: Scan, order: Ints, progress: Floats, ways: list[int], stated: Stated
) -> tuple[KeyViews, Initial]:
    """Where the axis may lie either way, the mirror images have the last word.

    A layer is its own mirror image from top to bottom, so only a close match overrules an axis that seems upright.
    """

    def estimate(quarters: int) -> tuple[KeyViews, Initial]:
        keys = key_views(scan, order, progress, quarters, stated, _LEAST_ARC_DEG)
        neighbours = register(*neighbouring_detail(keys.views, progress[keys.indices]))
        strangers = neighbours.strangers(progress[keys.indices])
        if stated.arc is Arc.UNKNOWN:
            _require_equal_steps(keys, order, progress, neighbours)
            strangers = with_return_views(strangers)
        far = max(_HELIX_HEIGHTS * keys.views.height, _HELIX_WIDTHS * keys.views.width)
        # Slanted edges seem to travel too, but not in both halves of the views alike.
        if neighbours.travel > far and np.ptp(jitter(keys.views, progress[keys.indices], stated.tilt)[:, 1]) > far:
            raise NoFitError(Cause.TRAVELS)
        keys = keys.without(strangers)
        _require_enough(progress[keys.indices], len(keys.views.u), _LEAST_ARC_DEG)
        if stated.stage is Stage.PRESUMED_STEADY and _jitters(keys.views, progress[keys.indices], stated.tilt):
            raise NoFitError(Cause.MOVES)
        initial = on_a_circle(keys.views, progress[keys.indices], stated)
        match, is_guessed = initial.match, quarters and len(ways) > 1
        if is_guessed and match and not match.is_close and match.correlation < _ALONG_THE_ROWS * match.neighbours:
            raise match.failure
        return keys, initial

    def other_way(least_score: float) -> tuple[KeyViews, Initial] | None:
        try:
            keys, initial = estimate(ways[1])
        except NoFitError:
            return None
        is_better = initial.match and initial.match.score > least_score and (ways[1] == 0 or initial.match.is_close)
        return (keys, initial) if is_better else None

    try:
        keys, initial = estimate(ways[0])
    except NoFitError as error:
        if len(ways) > 1 and error.failure.cause is not Cause.MOVES and (other := other_way(0.0)):
            return other
        raise
    if ways == [1, 0] and initial.match:
        lead = initial.match.score + (_CUSTOM if initial.match.is_close else -_CUSTOM)
        return other_way(lead) or (keys, initial)
    return keys, initial


def _require_equal_steps(keys: KeyViews, order: Ints, progress: Floats, neighbours: Registration) -> None:
    """Raises if the views are shuffled, if the stage stalls, or if a sinogram is transposed.

    A transposed sinogram begins and ends with the air beside the object.
    """
    if not are_in_order(keys.views, progress[keys.indices]):
        raise NoFitError(Cause.NO_TURN if np.median(neighbours.correlations) > _IDENTICAL else Cause.NO_ARC)
    is_transposed = not keys.views.is_stack and keys.status[order[0]] == keys.status[order[-1]] == BLANK
    if is_transposed or neighbours.stalls:
        raise NoFitError(Cause.NO_ARC)


def _jitters(views: Views, progress: Floats, tilt: float) -> bool:
    """A steady fit would take a large jitter for outliers, and not see it."""
    return jitter_std(jitter(views, progress, tilt)) > _MOST_JITTER * views.pixel
