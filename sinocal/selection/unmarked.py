"""A scan without markers, from its options to the geometry of every view."""

from dataclasses import dataclass

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import PITCH_TOLERANCE, Cone
from sinocal.markerless.arc import full_turn, settled_arc
from sinocal.markerless.initial import Initial
from sinocal.markerless.key_views import KeyViews
from sinocal.markerless.mirror_search import NEARLY_HALF_A_TURN, Match
from sinocal.markerless.moves import angles_of, shifts_of, steady_beam
from sinocal.markerless.parameters import Parameter
from sinocal.markerless.refine import FINE, Refinement, of_a_point_source
from sinocal.markerless.solver import Fit
from sinocal.markerless.stated import Arc, Stage, Stated
from sinocal.markerless.trajectory import from_a_pitch, from_a_start, progress_along
from sinocal.markerless.views import LEAST_ROWS
from sinocal.model import Cause, NoFitError, Options, Scan
from sinocal.model.scan import included, steps_of
from sinocal.selection.upright import key_views, upright_estimate, ways_to_turn
from sinocal.support.arrays import Floats, Words

_LEAST_ARC_OFF_A_CIRCLE_DEG = 10
# Longer strides than this, as by the golden angle, fill one turn. A wider gap cuts the turn.
_STRIDE = np.radians(40)
# The mirror search and the fit may differ by this share on an arc that overrules the stated one.
_SAME_ARC = 0.1
# In pixels of the key views: a shift of any other view that shows a stage not to be steady.
_JUMP = 1.0
# In the same pixels: a misfit that does no harm.
_HARMLESS = 0.5


@dataclass(frozen=True, eq=False)
class Unmarked:
    """Every view's beam and status, in the frame of the `keys`. The true arc is `stretch` times the stated one.

    `added` is the variance that each view has beyond that of the key views beside it. `match` is the mirror search's.
    """

    beam: Cone
    status: Words
    added: Floats
    stretch: float
    progress: Floats
    keys: KeyViews
    refinement: Refinement
    match: Match | None

    @property
    def fit(self) -> Fit:
        """That of the key views."""
        return self.refinement.fit

    @property
    def misfits(self) -> bool:
        """Whether the views decisively ask for more than was fitted, by enough to matter."""
        fit, views = self.fit, self.keys.views
        confirmed = np.sqrt(sum(test.error_px**2 for test in fit.held if test.is_decisive))
        return bool(confirmed > max(_HARMLESS * views.pixel, FINE * views.width, fit.error_px / 2))

    @property
    def steady(self) -> bool:
        return self.refinement.prior.steady


def stages(scan: Scan, options: Options) -> list[Stage]:
    """In the order in which they are tried. Only opposite views can confirm that a stage is steady."""
    if options.free.steady:
        return [Stage.STEADY]
    if _is_circle(scan, options) and np.ptp(_progress(scan, options)) > NEARLY_HALF_A_TURN:
        return [Stage.PRESUMED_STEADY, Stage.MOVING]
    return [Stage.MOVING]


def fit_object(scan: Scan, options: Options, stage: Stage) -> Unmarked:
    """Raises `NoFitError` where the scan gives nothing to fit."""
    is_stack, is_circle = scan.rows >= LEAST_ROWS, _is_circle(scan, options)
    pitch = float(np.radians(options.axis_pitch_deg)) if is_stack else 0.0
    if options.start and options.start.dimensions == 2 and not is_stack:
        raise NoFitError(Cause.FEW_ROWS)
    if not is_circle and options.angles_deg is None:
        raise NoFitError(Cause.NO_ARC)
    progress = _progress(scan, options)
    order = included(scan)[np.argsort(progress[included(scan)], kind="stable")]
    quarters = round(options.axis_tilt_deg / 90) if is_stack else 0
    stated = Stated(
        centre=options.axis_offset_px,
        tilt=float(np.radians(options.axis_tilt_deg - 90 * quarters)) if is_stack else 0.0,
        is_cone=options.perspective,
        perspective=options.rig.pixel_size / options.source_to_detector
        if options.perspective and options.source_to_detector
        else None,
        stage=stage,
        arc=_arc(options, progress),
        steps=int(steps_of(scan)[-1]),
    )
    if is_circle:
        nominal = steady_beam(progress)
        ways = ways_to_turn(scan, options, order, progress, quarters)
        keys, initial = upright_estimate(scan, order, progress, ways, stated)
    else:
        keys = key_views(scan, order, progress, quarters, stated, _LEAST_ARC_OFF_A_CIRCLE_DEG)
        nominal, initial = (
            from_a_start(keys, progress, options.start, stated)
            if options.start
            else from_a_pitch(keys, progress, pitch, stated)
        )
    refinement = _refined(initial, stated, is_circle, fits_the_pitch=not is_circle or bool(pitch))
    fitted = refinement.beam
    pose = nominal.pose + keys.spread(fitted.pose - nominal.pose[keys.indices], progress)
    stretch = _stretch(refinement, initial.match, progress[keys.indices], stated)
    if stretch != 1 or stated.arc is Arc.UNKNOWN:
        pose[:, Pose.STEPPED] = progress[0] + stretch * (progress - progress[0])
    beam = fitted.with_pose(pose)
    status, followed, added = keys.follow(beam, progress, stage is Stage.STEADY)
    if stage is not Stage.PRESUMED_STEADY:
        return Unmarked(followed, status, added, stretch, progress, keys, refinement, initial.match)
    if np.abs(shifts_of(followed) - shifts_of(beam)).max() > _JUMP * keys.views.pixel:
        raise NoFitError(Cause.MOVES)
    return Unmarked(beam, status, 0 * added, stretch, progress, keys, refinement, initial.match)


def _is_circle(scan: Scan, options: Options) -> bool:
    leans = scan.rows >= LEAST_ROWS and np.radians(options.axis_pitch_deg) > PITCH_TOLERANCE
    return not (options.start or leans)


def _arc(options: Options, progress: Floats) -> Arc:
    """Angles that had to be brought into one turn cannot be scaled."""
    if options.nominal is None:
        return Arc.UNKNOWN
    return Arc.FIXED if options.angles_are_fixed or not np.array_equal(progress, options.nominal) else Arc.NOMINAL


def _stretch(refinement: Refinement, match: Match | None, progress: Floats, stated: Stated) -> float:
    """The true arc over that of the key views' `progress`. Raises if the mirror search saw quite another."""
    fit = refinement.fit
    stretch = float(np.ptp(angles_of(fit.beam)) / np.ptp(progress))
    if match and stated.arc is Arc.UNKNOWN:
        return settled_arc(fit, refinement.prior, match, stretch, stated.steps) / full_turn(stated.steps)
    if Parameter.ARC not in fit.free:
        return 1.0
    if match and match.stretch != 1 and abs(stretch / match.stretch - 1) > _SAME_ARC:
        arcs = np.degrees(np.ptp(progress)) * np.array([match.stretch, stretch])
        raise NoFitError(Cause.TWO_ARCS, f"{arcs[0]:.3g}°, and all views together for {arcs[1]:.3g}°")
    return stretch


def _progress(scan: Scan, options: Options) -> Floats:
    """The angle that has been travelled on the way to each view. The included ones begin after their widest gap.

    Unknown angles are those of a full turn, until the arc is found.
    """
    if options.start:
        return progress_along(options.start)
    if options.nominal is None:
        steps = steps_of(scan)
        return full_turn(steps[-1]) * steps / max(steps[-1], 1)
    angle = options.nominal
    if np.ptp(angle) > _STRIDE * len(angle) > 2 * np.pi:
        angle = angle % (2 * np.pi)
    rising = np.sort(angle[included(scan)])
    gaps = np.diff(rising, prepend=rising[-1] - 2 * np.pi)
    if gaps[0] < -_STRIDE or gaps[1:].max(initial=0) <= max(gaps[0], _STRIDE):
        return angle
    first = rising[gaps.argmax()]
    return np.asarray(first + (angle - first) % (2 * np.pi))


def _refined(initial: Initial, stated: Stated, is_circle: bool, fits_the_pitch: bool) -> Refinement:
    """With what the options set free, and what they leave to the data."""
    prior = initial.prior
    free = Parameter.CENTRE | Parameter.TILT
    optional, unreported = Parameter.OPTIONAL, Parameter.MOTIONS
    if not stated.steady:
        free |= Parameter.SHIFT | Parameter.VERTICAL_SHIFT
    if stated.is_cone or initial.beam.perspective:
        free |= of_a_point_source(prior)
    if stated.arc is Arc.NOMINAL and initial.match and initial.match.stretch != 1:
        free |= Parameter.ARC
    if initial.arc_is_open:
        free |= Parameter.ARC
        optional &= ~Parameter.ARC
    if fits_the_pitch:
        free |= Parameter.ELEVATION
        optional &= ~Parameter.ELEVATION
    if stated.is_cone is not None or not is_circle:
        optional &= ~Parameter.PERSPECTIVE
        unreported |= Parameter.PERSPECTIVE
    if stated.arc is Arc.FIXED or not is_circle:
        optional &= ~Parameter.ARC
        unreported |= Parameter.ARC
    if not prior.views.shadow:
        # Without air, the views' own levels are unknown, and a gain cannot be told from those.
        optional &= ~Parameter.SHADING
    possible = ~Parameter.NONE if prior.views.is_stack else ~Parameter.OF_A_STACK
    presumed = stated.stage is Stage.PRESUMED_STEADY
    refinement = Refinement(prior, initial.beam, free & possible, optional & possible, unreported & possible, presumed)
    if initial.is_flat:
        refinement.on_a_flat_sample()
    elif is_circle:
        refinement.on_a_circle()
    else:
        refinement.on_a_trajectory()
    return refinement
