"""A parallel beam's shifts and tilt that meet the range conditions best, and how sure they are."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from scipy import linalg

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.alignment import Alignment, Errors
from sinocal.markerless.conditions import Conditions, Evidence, Window, moments_of, window_of
from sinocal.markerless.effects import common_modes
from sinocal.markerless.frames import Frames
from sinocal.markerless.moves import Blur, Move, moved, steady_beam, step_of
from sinocal.markerless.parabola import Departure, Modes, Parabola, Peak, beside_shift, scatter
from sinocal.markerless.sharpness import sharpest
from sinocal.markerless.start import first_lifts, first_shifts, jumps, opposite_views
from sinocal.model import Cause, Freedom, NoFitError, RangeCondition
from sinocal.model.hypothesis import ARC, JITTER, NO_MIRROR, PLAY, WOBBLE
from sinocal.support.arrays import Floats, wrapped
from sinocal.support.chance import DECISIVE
from sinocal.support.progress import tracked

# The orders that each round uses: low ones reach far, and high ones are exact.
_ORDERS = (10, 16, 28, 48, *[1000] * 8)
_SETTLED_PX = 0.02
# In pixels of the small copies.
_LEAST_STD = 0.02
# What changes the mass misleads the slice too, by about this share of what it does to the centres of mass.
_UNMENDED = 0.3
# In widths of the detector.
_MOST_JITTER = 0.02
# A drift that the scan does not show is taken to be this large, in pixels, and to last this long.
_DRIFT_PX, _DRIFT_ANGLE = 0.4, np.radians(60)
_STEADY_DRIFT_PX = 0.2
# Tapered moments overlap, so that they count about this many times over.
_REDUNDANCY = 2.0
# Fewer pairs of views can match by chance.
_MANY_PAIRS = 12
# So can the two ends of half a turn, about an axis this many widths off the middle.
_BOTH_SIDES, _NEAR_THE_EDGE = np.radians(200), 0.38
# A centre from sharpness alone has this many times its variance in addition.
_UNCENTRED = 3
# In widths: the blur to be feared of a fault that nothing measures.
_UNTOLD = 0.02
# The most fits at other arcs, and the log odds below which no error in the arc is left.
_ARC_ROUNDS, _ARC_LEFT = 4, 1.0


def make_consistent(frames: Frames, angle: Floats, steady: bool) -> Alignment:
    """`angle` rises. Of all the shifts that differ by a move of the object, these leave the origin on the axis."""
    views, moves, conditions = len(angle), 1 + frames.stack, Conditions(angle)
    centre, own = first_shifts(frames, angle)
    lift = first_lifts(frames) if moves > 1 else np.zeros(0)
    usual = np.concatenate([(centre or 0.0) + own * (not steady), lift * (not steady), [frames.lean]])
    # With no air and no mirror images, consistency says nothing of the centre.
    centred = centre is not None
    anywhere = np.pad(np.full((views, views), (frames.width / 4) ** 2), (0, len(usual) - views))
    state, prior, evidence, window = _consistent(frames, conditions, usual, anywhere * centred, steady)
    if np.ptp(angle) < _BOTH_SIDES and abs(state[:views].mean()) > _NEAR_THE_EDGE * frames.width and not frames.fits:
        raise NoFitError(Cause.NO_DETAIL)
    information, score = _weighed(evidence, True)
    if not centred:
        common = information[:, :views].sum(axis=1)
        share = common / (common[:views].sum() + 1e-30)
        information, score = information - np.outer(share, common), score - share * score[:views].sum()
        prior = prior + anywhere
    if (not frames.fits or frames.mass_error_px > _DRIFT_PX) and not (steady and centred):
        upright = frames.upright(*_shifts(state, views), state[-1])
        more, pull = (np.pad(part, (0, len(state) - views)) for part in sharpest(upright, angle, window, centred))
        information, score = information + more, score + pull
    step, covariance = _step(information, score, prior, state - usual)
    state, score = state + step, score - information @ step
    window = window_of(frames, *_shifts(state, views), state[-1])
    moments = moments_of(frames.upright(*_shifts(state, views), state[-1]), window, views)
    departures = _not_one_object(moments[0], angle, frames)
    beam = _beam(angle, *_shifts(state, views), float(state[-1]))
    blur = Blur.of(beam, frames)
    free = [Modes(move, np.eye(views), np.zeros(views)) for move in (Move.ACROSS, Move.ALONG)[:moves]]
    parabola = Parabola((*free, Modes.one(Move.ROLL, np.ones(views), 0.0)), information, score)
    departures += _departures(frames, beam, conditions, moments, parabola, prior, blur, steady)
    if steady:
        # What the views would do if they were let is the measure of a steady fit's error.
        sure = np.diag(information)[:-1] + (_MOST_JITTER * frames.width) ** -2
        excess = max(np.mean(score[:-1] ** 2 / sure) - 1, 0)
        unsteady = float(np.sqrt(excess / np.mean(sure)))
        departures.append(Departure(JITTER, unsteady, views * excess**2 / 4, unsteady))
        prior = _prior(frames, angle, np.zeros((moves, views)), [unsteady] * moves, _STEADY_DRIFT_PX) + anywhere
        step, covariance = _step(information, score, prior, state - usual)
        covariance = covariance + np.outer(step, step)
    if not centred:
        # The slice's parts share much of their error in the centre.
        with_centre = covariance[:, :views] @ (fitted := np.linalg.pinv(_turning(angle))[0])
        covariance = covariance + _UNCENTRED * np.outer(with_centre, with_centre) / (with_centre[:views] @ fitted)
    least = max(_LEAST_STD * frames.pixel, _UNMENDED * frames.mass_error_px * (not steady))
    return Alignment(
        beam,
        Errors.of(parabola.draws(Peak(step, covariance)), beam, blur, least),
        blur,
        departures,
        evidence.misfit,
        None if steady else partial(_follow, frames, angle, moments[0], window),
        _range_conditions(frames, conditions, state, window, moments[0]),
    )


def with_whole_arc(found: Alignment, frames: Frames, steady: bool) -> Alignment:
    """Where another arc is the likeliest departure, with its size from fits at other arcs.

    What does not fit counts less, so to first order a large error in the arc passes for a small one.
    """
    first = max((one for one in found.departures if one.step is not None), key=lambda one: one.odds)
    if first.effect != ARC or first.odds < DECISIVE or first.step is None:
        return found
    angle, size = found.beam.pose[:, Pose.STEPPED], first.size
    # Where many opposite views differ, the verdict says that, and names no arc.
    if len(opposite_views(angle)[0]) >= _MANY_PAIRS and any(one.effect == NO_MIRROR for one in found.departures):
        return found
    for _ in tracked(range(_ARC_ROUNDS), "Trying other arcs", _ARC_ROUNDS):
        try:
            again = make_consistent(frames, angle + size * (angle - angle.mean()) / np.pi, steady)
        except NoFitError:
            break
        left = next(one for one in again.departures if one.effect == ARC)
        if left.odds < _ARC_LEFT or left.size * first.size < 0:
            break
        size += left.size
    share = size / first.size
    whole = replace(first, size=size, blur_px=share * first.blur_px, step=share * first.step)
    return replace(found, departures=[whole if one is first else one for one in found.departures])


def _beam(angle: Floats, across: Floats, along: Floats, tilt: float) -> Cone:
    step = np.zeros((len(angle), len(Move)))
    step[:, [Move.ACROSS, Move.ALONG]] = np.column_stack([across, along]) @ _to_detector(tilt)
    return moved(steady_beam(angle, tilt=tilt), step)


def _to_detector(tilt: float) -> Floats:
    return np.array([[np.cos(tilt), -np.sin(tilt)], [np.sin(tilt), np.cos(tilt)]])


def _departures(
    frames: Frames,
    beam: Cone,
    conditions: Conditions,
    moments: Floats,
    shifts: Parabola,
    prior: Floats,
    blur: Blur,
    steady: bool,
) -> list[Departure]:
    """What the conditions say of the moves that the fit held."""
    held = [modes for modes in common_modes(frames, beam, conditions.angle, Freedom.NONE).values() if modes.effect]
    changes = {
        Move.ZOOM: moments[8],
        Move.TURN: -conditions.by_angle(moments[0]),
        # From a point source, the ray at u is that of a parallel beam at an angle that differs in proportion to u.
        Move.PERSPECTIVE: -conditions.by_angle(moments[4], 1),
        Move.RISE: -conditions.by_angle(moments[9], 1),
        Move.SHADING: -moments[4],
    }
    common = [changes[modes.move] * modes.basis[..., None] for modes in held]
    # A pattern on the detector is not its own mirror image, and in the odd orders it passes for another arc. So those
    # have an arc of their own, which moves no shadow.
    arc, odd = [modes.effect for modes in held].index(ARC), np.arange(moments.shape[3]) % 2
    held.append(replace(held[arc], move=Move.SHADING, effect=None))
    common[arc], common[len(common) :] = common[arc] * (1 - odd), [common[arc] * odd]
    singles = [(PLAY, Move.TURN, changes[Move.TURN]), (WOBBLE, Move.ROLL, moments[3])][: 1 + frames.stack]
    evidence = conditions.evidence(moments, moments.shape[3], common, [moments[1], *(change for *_, change in singles)])
    free = (replace(modes, prior=prior[span, span]) for modes, span in zip(shifts.modes, shifts.spans(), strict=True))
    # Where the ends do not meet, the exact form would let any slight misfit move the centre far.
    parabola = Parabola((*free, *held), *_weighed(evidence, len(opposite_views(conditions.angle)[0]) > 0))
    own = (evidence.own_score, evidence.own_information, steady)
    scatters = [scatter(effect, move, *beside_shift(*own, k), blur) for k, (effect, move, _) in enumerate(singles, 1)]
    return parabola.departures(parabola.peak(), blur) + scatters


def _consistent(
    frames: Frames, conditions: Conditions, usual: Floats, of_centre: Floats, steady: bool
) -> tuple[Floats, Floats, Evidence, Window]:
    """The state just short of the range conditions' best, with its prior, evidence and window.

    A state holds the shifts across the axis, those along it in a stack, and the tilt.
    """
    angle, views, width = conditions.angle, len(conditions.angle), frames.width
    limit = np.repeat([width / 2, np.ptp(frames.w) / 2, 1.0], [views, len(usual) - views - 1, 1])
    drift = max(_DRIFT_PX, frames.mass_error_px)
    state, step, exact = usual, 0 * usual, False
    if not (steady or frames.fits):
        step[:-1] = jumps(frames, angle).ravel()[: len(usual) - 1]
    for turn, orders in enumerate(_ORDERS):
        state = np.clip(state + step, -limit, limit)
        shifts, departure = _shifts(state, views), (state - usual)[:-1].reshape(-1, views)
        window = window_of(frames, *shifts, state[-1])
        moments = moments_of(frames.upright(*shifts, state[-1]), window, views)
        evidence = conditions.evidence(moments, orders)
        information, score = _weighed(evidence, exact)
        # Jitter that the scan could not show may be there all the same.
        sure = np.diag(information)[:-1].reshape(-1, views) * (turn > 0) + (_MOST_JITTER * width) ** -2
        hidden = np.mean(1 / sure, axis=1) ** 0.5 * (not steady)
        prior = _prior(frames, angle, departure, hidden.tolist(), drift * (not steady)) + of_centre
        step, covariance = _step(information, score, prior, state - usual)
        moved = np.std(step[:-1]) + abs(step[:views].mean()) + abs(step[-1]) * window.height
        if exact and moved < _SETTLED_PX + 0.5 * np.sqrt(np.abs(np.diag(covariance)[:-1]).mean()):
            break
        exact = exact or orders >= moments.shape[3]
    return state, prior, evidence, window


def _shifts(state: Floats, views: int) -> tuple[Floats, Floats]:
    return state[:views], state[views:-1] if len(state) > views + 1 else np.zeros(views)


def _weighed(evidence: Evidence, exact: bool) -> tuple[Floats, Floats]:
    """The information and the score. Far from the solution, the linear form is the safer one.

    Near it, a move counts by how well the score follows it, against how much the score varies anyway.
    """
    information, score = evidence.information / _REDUNDANCY, evidence.score / _REDUNDANCY
    if not exact:
        return information, score
    spread = information + np.diag(1e-4 * np.abs(np.diag(information)) + 1e-12)
    share, moves = linalg.eigh(information + np.diag(evidence.curvature / _REDUNDANCY), spread, check_finite=False)
    felt = spread @ moves * np.clip(share, 0, 1)
    return felt @ felt.T, felt @ (score @ moves)


def _step(information: Floats, score: Floats, prior: Floats, departure: Floats) -> tuple[Floats, Floats]:
    """To the posterior's peak, and the covariance there. The prior may hold what it likes at 0."""
    covariance = np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)
    return covariance @ (score + information @ departure) - departure, covariance


def _turning(angle: Floats) -> Floats:
    return np.column_stack([np.ones(len(angle)), np.cos(angle), np.sin(angle)])


def _prior(frames: Frames, angle: Floats, shifts: Floats, least_jitters: list[float], least_drift: float) -> Floats:
    """The covariance of a state, less its centre: jitter and drift as large as they seem."""
    blocks, lasting = [], np.exp(-np.abs(angle[:, None] - angle) / _DRIFT_ANGLE)
    for shift, least_jitter, unseen in zip(
        shifts, least_jitters, (_turning(angle), _turning(angle)[:, :1]), strict=False
    ):
        # The slowest changes are the least sure, so the drift's size is taken from faster ones.
        lag = max(len(angle) // 30, 2)
        jitter, wander = np.var(np.diff(shift)) / 2, np.var(shift[lag:] - shift[:-lag]) / 2
        drift = least_drift**2 + max(wander - 1.2 * jitter, 0) * _DRIFT_ANGLE * len(angle) / (lag * np.ptp(angle))
        rest = np.eye(len(angle)) - unseen @ np.linalg.pinv(unseen)
        blocks.append(rest @ ((jitter + least_jitter**2) * np.eye(len(angle)) + drift * lasting) @ rest)
    return np.asarray(linalg.block_diag(*blocks, frames.lean_std**2 * (len(shifts) > 1)))


def _not_one_object(moments: Floats, angle: Floats, frames: Frames) -> list[Departure]:
    """Neighbouring views must show the same detail, and opposite ones its mirror image."""
    step = np.median(np.diff(moments, axis=0) ** 2, axis=0) / 0.91
    # What is alike in all views of a truncated scan could as well be the beam's profile.
    power = np.mean(moments**2, axis=0) if frames.fits else moments.var(axis=0)
    first, second = opposite_views(angle)
    mirror = (-1) ** np.arange(moments.shape[2])
    apart = np.sum((moments[first] - mirror * moments[second]) ** 2, axis=0) / max(2 * len(first), 1)
    # Detail rushes through a narrow overlap, and then only the opposite view shows it again.
    nearest = np.minimum(step, apart) if len(first) >= _MANY_PAIRS else step
    telling = (nearest < 0.2 * power) & (power > 1e-7 * np.mean(moments**2, axis=0).max())
    if telling.sum() < 3:
        raise NoFitError(Cause.NO_DETAIL)
    gaps = np.abs(wrapped(angle[first] - angle[second] - np.pi)) / np.median(np.diff(np.unique(angle)))
    if np.mean((apart > 0.1 * power + 4 * step * gaps.max(initial=1) ** 2)[telling]) > 0.4:
        return [Departure(NO_MIRROR, _UNTOLD * frames.width, 2 * DECISIVE)]
    return []


def _range_conditions(
    frames: Frames, conditions: Conditions, state: Floats, window: Window, moments: Floats
) -> tuple[RangeCondition, ...]:
    """With one centre for all views, and with their shifts. Truncation breaks the low orders, and widens the rest."""
    views, highest = len(moments), min(moments.shape[2], 15)
    centre = np.full(views, np.linalg.pinv(_turning(conditions.angle))[0] @ state[:views])
    both = moments_of(frames.upright(centre, 0 * centre, state[-1]), window, views)[0], moments
    limits = {k: k for k in range(4)} if frames.fits else {k: min(3 * k + 12, views // 2) for k in range(2, highest, 4)}
    scale = float(np.sqrt(np.mean(np.sum(moments[:, 0] ** 2, axis=1)))) + 1e-30
    return tuple(
        RangeCondition(order, *(conditions.misfit(part, order, harmonic) / scale for part in both))
        for order, harmonic in limits.items()
    )


def _follow(
    keys: Frames, key_angle: Floats, key_moments: Floats, window: Window, raw: Frames, beam: Cone, angle: Floats
) -> tuple[Floats, Floats, Floats]:
    """Further views, against the moments of the aligned views beside them."""
    (known, first), frames = np.unique(key_angle, return_index=True), keys.like(raw)
    spline = scipy.interpolate.make_interp_spline(known, key_moments[first], k=min(3, len(known) - 1))
    expected = spline(angle)
    shift = start = beam.pose[:, Pose.BOTH_SHIFTS] @ _to_detector(-beam.tilt)
    for orders in _ORDERS[:5]:
        upright = frames.upright(shift[:, 0], shift[:, 1], beam.tilt)
        moments = moments_of(upright, window, len(key_angle))[..., :orders]
        residual = expected[..., :orders] - moments[0]
        power = np.median(residual**2, axis=0) / 0.455
        weight = 1 / (np.maximum(power, np.roll(power, -1, axis=1)) + 1e-9 * power.max() + 1e-30)
        information = np.einsum("avlk,bvlk->vab", moments[1:3] * weight, moments[1:3]) + 1e-4 * np.eye(2)
        score = np.einsum("avlk,vlk->va", moments[1:3], weight * residual)
        shift = shift + np.linalg.solve(information, score[..., None])[..., 0]
    own = _REDUNDANCY * np.diagonal(np.linalg.inv(information), axis1=1, axis2=2) @ [1, frames.stack]
    across, along = ((shift - start) @ _to_detector(beam.tilt)).T
    return step_of(Move.ACROSS, across) + step_of(Move.ALONG, along), own, np.mean(weight * residual**2, axis=(1, 2))
