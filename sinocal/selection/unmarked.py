"""A scan without markers, from its options to the geometry of every view."""

from dataclasses import dataclass

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import PITCH_TOLERANCE, Cone
from sinocal.markerless.initial import Initial, on_a_circle
from sinocal.markerless.key_views import KeyViews
from sinocal.markerless.mirror_search import Stated
from sinocal.markerless.moves import angles_of, steady_beam
from sinocal.markerless.neighbours import jitter, neighbouring_detail, register
from sinocal.markerless.orientation import lies_along_rows
from sinocal.markerless.parameters import Parameter
from sinocal.markerless.refine import Refinement, of_a_point_source
from sinocal.markerless.solver import Fit
from sinocal.markerless.trajectory import from_a_pitch, from_a_start, progress_along
from sinocal.markerless.views import LEAST_ROWS, has_detail
from sinocal.model import Cause, NoFitError, Options, Scan
from sinocal.model.scan import included
from sinocal.support.arrays import Floats, Ints, Words

_LEAST_VIEWS, _LEAST_COLUMNS = 12, 24
_LEAST_ARC_DEG, _LEAST_ARC_OFF_A_CIRCLE_DEG = 30, 10
# Longer strides than this, as by the golden angle, fill one turn. A wider gap cuts the turn.
_STRIDE = np.radians(40)
# A sample that travels this share of the detector's height, and of its width, leaves too few rows that all views share.
_HELIX_HEIGHTS, _HELIX_WIDTHS = 0.7, 0.1
# The mirror search and the fit may differ by this share on an arc that overrules the stated one.
_SAME_ARC = 0.1
# What an upright axis gains in the mirror search's score, for being the custom.
_CUSTOM = 0.3
# An axis along the rows takes a close match, or one with this share of the correlation of neighbouring views.
_ALONG_THE_ROWS = 0.8


@dataclass(frozen=True, eq=False)
class Unmarked:
    """Every view's beam and status, in the frame of the `keys`. The true arc is `stretch` times the stated one.

    `added` is the variance that each view has beyond that of the key views beside it.
    """

    beam: Cone
    status: Words
    added: Floats
    stretch: float
    progress: Floats
    keys: KeyViews
    refinement: Refinement

    @property
    def fit(self) -> Fit:
        """That of the key views."""
        return self.refinement.fits[-1][1]


def calibrate_unmarked(scan: Scan, options: Options) -> Unmarked:
    """Raises `NoFitError` where the scan gives nothing to fit."""
    is_stack = scan.rows >= LEAST_ROWS
    pitch = float(np.radians(options.axis_pitch_deg)) if is_stack else 0.0
    is_circle = not options.start and pitch <= PITCH_TOLERANCE
    if options.start and options.start.dimensions == 2 and not is_stack:
        raise NoFitError(Cause.FEW_ROWS)
    progress = _progress(options, included(scan))
    order = included(scan)[np.argsort(progress[included(scan)], kind="stable")]
    quarters = round(options.axis_tilt_deg / 90) if is_stack else 0
    stated = Stated(
        centre=options.axis_offset_px,
        tilt=float(np.radians(options.axis_tilt_deg - 90 * quarters)) if is_stack else 0.0,
        is_cone=options.perspective,
        perspective=options.rig.pixel_size / options.source_to_detector
        if options.perspective and options.source_to_detector
        else None,
        steady=options.free.steady,
        arc_is_fixed=options.angles_are_fixed or not np.array_equal(progress, np.asarray(options.nominal)),
    )
    if is_circle:
        nominal = steady_beam(progress)
        keys, initial = _on_a_circle(
            scan, order, progress, _ways_to_turn(scan, options, order, progress, quarters), stated
        )
    else:
        keys = _key_views(scan, order, progress, quarters, stated, _LEAST_ARC_OFF_A_CIRCLE_DEG)
        nominal, initial = (
            from_a_start(keys, progress, options.start, stated)
            if options.start
            else from_a_pitch(keys, progress, pitch, stated)
        )
    refinement = _refined(initial, stated, is_circle, fits_the_pitch=not is_circle or bool(pitch))
    fitted, at_keys = refinement.beam, nominal.pose[keys.indices]
    pose = nominal.pose + keys.spread(fitted.pose - at_keys, progress)
    stretch = 1.0
    if Parameter.ARC in refinement.free:
        stretch = float(np.ptp(angles_of(fitted)) / np.ptp(at_keys[:, Pose.STEPPED]))
        if initial.match and initial.match.stretch != 1 and abs(stretch / initial.match.stretch - 1) > _SAME_ARC:
            arcs = np.degrees(np.ptp(progress)) * np.array([initial.match.stretch, stretch])
            raise NoFitError(Cause.TWO_ARCS, f"{arcs[0]:.3g}°, and all views together for {arcs[1]:.3g}°")
        pose[:, Pose.STEPPED] = progress[0] + stretch * (progress - progress[0])
    status, beam, added = keys.follow(fitted.with_pose(pose), progress, stated.steady)
    return Unmarked(beam, status, added, stretch, progress, keys, refinement)


def _progress(options: Options, used: Ints) -> Floats:
    """The angle that has been travelled on the way to each view. The `used` ones begin after their widest gap."""
    if options.start:
        return progress_along(options.start)
    angle = np.asarray(options.nominal)
    if np.ptp(angle) > _STRIDE * len(angle) > 2 * np.pi:
        angle = angle % (2 * np.pi)
    rising = np.sort(angle[used])
    gaps = np.diff(rising, prepend=rising[-1] - 2 * np.pi)
    if gaps[0] < -_STRIDE or gaps[1:].max(initial=0) <= max(gaps[0], _STRIDE):
        return angle
    first = rising[gaps.argmax()]
    return np.asarray(first + (angle - first) % (2 * np.pi))


def _key_views(
    scan: Scan, order: Ints, progress: Floats, quarters: int, stated: Stated, least_arc_deg: int
) -> KeyViews:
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


def _ways_to_turn(scan: Scan, options: Options, order: Ints, progress: Floats, quarters: int) -> list[int]:
    """The quarter turns that may set the axis upright, the likelier first."""
    if options.axis_tilt_deg or min(scan.rows, scan.columns) < 2 * _LEAST_COLUMNS:
        return [quarters]
    _require_enough(progress[order], scan.columns, _LEAST_ARC_DEG)
    return [1, 0] if lies_along_rows(scan, order, float(np.ptp(progress[order]))) else [0, 1]


def _on_a_circle(
    scan: Scan, order: Ints, progress: Floats, ways: list[int], stated: Stated
) -> tuple[KeyViews, Initial]:
    """Where the axis may lie either way, the mirror images have the last word.

    A layer is its own mirror image from top to bottom, so only a close match overrules an axis that seems upright.
    """

    def estimate(quarters: int) -> tuple[KeyViews, Initial]:
        keys = _key_views(scan, order, progress, quarters, stated, _LEAST_ARC_DEG)
        neighbours = register(*neighbouring_detail(keys.views, progress[keys.indices]))
        far = max(_HELIX_HEIGHTS * keys.views.height, _HELIX_WIDTHS * keys.views.width)
        # Slanted edges seem to travel too, but not in both halves of the views alike.
        if neighbours.travel > far and np.ptp(jitter(keys.views, progress[keys.indices], stated.tilt)[:, 1]) > far:
            raise NoFitError(Cause.TRAVELS)
        keys = keys.without(neighbours.strangers(progress[keys.indices]))
        _require_enough(progress[keys.indices], len(keys.views.u), _LEAST_ARC_DEG)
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
    except NoFitError:
        if len(ways) > 1 and (other := other_way(0.0)):
            return other
        raise
    if ways == [1, 0] and initial.match:
        lead = initial.match.score + (_CUSTOM if initial.match.is_close else -_CUSTOM)
        return other_way(lead) or (keys, initial)
    return keys, initial


def _refined(initial: Initial, stated: Stated, is_circle: bool, fits_the_pitch: bool) -> Refinement:
    """With what the options set free, and what they leave to the data."""
    prior = initial.prior
    free = Parameter.CENTRE | Parameter.TILT
    optional, unreported = Parameter.OPTIONAL, Parameter.MOTIONS
    if not stated.steady:
        free |= Parameter.SHIFT | Parameter.VERTICAL_SHIFT
    if stated.is_cone or initial.beam.perspective:
        free |= of_a_point_source(prior)
    if initial.match and initial.match.stretch != 1:
        free |= Parameter.ARC
    if fits_the_pitch:
        free |= Parameter.ELEVATION
        optional &= ~Parameter.ELEVATION
    if stated.is_cone is not None or not is_circle:
        optional &= ~Parameter.PERSPECTIVE
        unreported |= Parameter.PERSPECTIVE
    if stated.arc_is_fixed or not is_circle:
        optional &= ~Parameter.ARC
        unreported |= Parameter.ARC
    if not prior.views.shadow:
        # Without air, the views' own levels are unknown, and a gain cannot be told from those.
        optional &= ~Parameter.SHADING
    possible = ~Parameter.NONE if prior.views.is_stack else ~Parameter.OF_A_STACK
    refinement = Refinement(prior, initial.beam, free & possible, optional & possible, unreported & possible)
    if initial.is_flat:
        refinement.on_a_flat_sample()
    elif is_circle:
        refinement.on_a_circle()
    else:
        refinement.on_a_trajectory()
    return refinement
