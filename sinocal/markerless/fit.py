"""The shifts and the tilt that meet the range conditions best, and how sure they are."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import make_interp_spline

from sinocal.markerless.conditions import Conditions, Evidence, Window, moments_of, window_of
from sinocal.markerless.frames import Frames
from sinocal.markerless.sharpness import sharpest
from sinocal.markerless.start import first_lifts, first_shifts, jumps, opposite_views
from sinocal.support.arrays import Floats

# The orders that each round uses: low ones reach far, and high ones are exact.
_ORDERS = (10, 16, 28, 48, *[1000] * 8)
_SETTLED_PX = 0.02
# In pixels of the small copies.
_LEAST_STD = 0.02
# What changes the mass misleads the slice too, by about this share of what it does to the centres of mass.
_UNMENDED = 0.3
# In widths of the detector.
_MOST_JITTER = 0.02
_USUAL_TILT = np.radians(5)
# A drift that the scan does not show is taken to be this large, in pixels, and to last this long.
_DRIFT_PX, _DRIFT_ANGLE = 0.4, np.radians(60)
_STEADY_DRIFT_PX = 0.2
# Tapered moments overlap, so that they count about this many times over.
_REDUNDANCY = 2.0


@dataclass(frozen=True, eq=False)
class Alignment:
    """Each view's shift `across` and `along` the axis, the axis' `centre` and `tilt`, and the variances of all.

    `unsteady` is the jitter that a steady fit leaves, in pixels. `convergence` is one over the source's distance,
    as far as the scan shows one. `misfit` and `moments` are each view's, after the alignment.
    """

    across: Floats
    along: Floats
    centre: float
    tilt: float
    variance: Floats
    centre_variance: float
    tilt_variance: float
    unsteady: float
    convergence: float
    convergence_std: float
    misfit: Floats
    moments: Floats
    window: Window


def align_frames(frames: Frames, angle: Floats, tilt: float, steady: bool) -> Alignment:
    """`angle` rises. Of all the shifts that differ by a move of the object, these leave the origin on the axis."""
    views, moves, width = len(angle), 1 + (len(frames.w) > 1), float(np.ptp(frames.u))
    centre, own = first_shifts(frames, angle)
    lift = first_lifts(frames) if moves > 1 else np.zeros(0)
    usual = np.concatenate([centre + own * (not steady), lift * (not steady), [tilt, 0.0]])
    # With no air and no opposite views, consistency says nothing of the centre.
    centred = frames.fits or len(opposite_views(angle)[0]) > 0
    anywhere = np.pad(np.full((views, views), (width / 4) ** 2), (0, len(usual) - views))
    state, prior, evidence, window = _consistent(frames, angle, usual, anywhere * centred, steady)
    information, score = _weighed(evidence, True)
    if not centred:
        common = information[:, :views].sum(axis=1)
        share = common / (common[:views].sum() + 1e-30)
        information, score = information - np.outer(share, common), score - share * score[:views].sum()
        prior = prior + anywhere
    if (not frames.fits or frames.mass_error_px > _DRIFT_PX) and not (steady and centred):
        upright = frames.upright(*_shifts(state, views), state[-2])
        more, pull = (np.pad(part, (0, len(state) - views)) for part in sharpest(upright, angle, window, centred))
        information, score = information + more, score + pull
    step, covariance = _step(information, score, prior, state - usual)
    state, score, unsteady = state + step, score - information @ step, 0.0
    window = window_of(frames, *_shifts(state, views), state[-2])
    moments = moments_of(frames.upright(*_shifts(state, views), state[-2]), window, views)
    if steady:
        # What the views would do if they were let is the measure of a steady fit's error.
        sure = np.diag(information)[:-2] + (_MOST_JITTER * width) ** -2
        unsteady = float(np.sqrt(max((np.mean(score[:-2] ** 2 / sure) - 1) / np.mean(sure), 0)))
        prior = _prior(angle, np.zeros((moves, views)), unsteady, _STEADY_DRIFT_PX) + anywhere
        step, covariance = _step(information, score, prior, state - usual)
        score = score - information @ step
    least = max(_LEAST_STD * float(frames.u[1] - frames.u[0]), _UNMENDED * frames.mass_error_px * (not steady))
    bend = max(information[-1, -1] - information[-1] @ covariance @ information[-1], 1e-30)
    return Alignment(
        _shifts(state, views)[0],
        _shifts(state, views)[1],
        float(np.linalg.pinv(_turning(angle))[0] @ state[:views]),
        float(state[-2]),
        *_variances(angle, covariance + np.outer(step, step) * steady, least),
        unsteady=unsteady,
        convergence=float(score[-1] / bend),
        convergence_std=float(bend**-0.5),
        misfit=evidence.misfit,
        moments=moments[0],
        window=window,
    )


def _consistent(
    frames: Frames, angle: Floats, usual: Floats, of_centre: Floats, steady: bool
) -> tuple[Floats, Floats, Evidence, Window]:
    """The state just short of the range conditions' best, with its prior, evidence and window.

    A state holds the shifts across the axis, those along it in a stack, the tilt, and 0 for perspective.
    """
    views, width, conditions = len(angle), float(np.ptp(frames.u)), Conditions(angle)
    limit = np.repeat([width / 2, np.ptp(frames.w) / 2, 1.0], [views, len(usual) - views - 2, 2])
    drift = max(_DRIFT_PX, frames.mass_error_px)
    state, step, exact = usual, 0 * usual, False
    if not (steady or frames.fits):
        step[:-2] = jumps(frames, angle).ravel()[: len(usual) - 2]
    for turn, orders in enumerate(_ORDERS):
        state = np.clip(state + step, -limit, limit)
        shifts, departure = _shifts(state, views), (state - usual)[:-2].reshape(-1, views)
        window = window_of(frames, *shifts, state[-2])
        moments = moments_of(frames.upright(*shifts, state[-2]), window, views)
        evidence = conditions.evidence(moments, orders)
        information, score = _weighed(evidence, exact)
        # Jitter that the scan could not show may be there all the same.
        hidden = np.mean(1 / (np.diag(information)[:views] * (turn > 0) + (_MOST_JITTER * width) ** -2)) ** 0.5
        prior = _prior(angle, departure, *((0.0, 0.0) if steady else (hidden, drift))) + of_centre
        step, covariance = _step(information, score, prior, state - usual)
        moved = np.std(step[:-2]) + abs(step[:views].mean()) + abs(step[-2]) * window.height
        if exact and moved < _SETTLED_PX + 0.5 * np.sqrt(np.abs(np.diag(covariance)[:-2]).mean()):
            break
        exact = exact or orders >= moments.shape[3]
    return state, prior, evidence, window


def _shifts(state: Floats, views: int) -> tuple[Floats, Floats]:
    return state[:views], state[views:-2] if len(state) > views + 2 else np.zeros(views)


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


def _prior(angle: Floats, shifts: Floats, least_jitter: float, least_drift: float) -> Floats:
    """The covariance of a state, less its centre: jitter and drift as large as they seem, and no perspective."""
    blocks, lasting = [], np.exp(-np.abs(angle[:, None] - angle) / _DRIFT_ANGLE)
    for shift, unseen in zip(shifts, (_turning(angle), np.ones((len(angle), 1))), strict=False):
        # The slowest changes are the least sure, so the drift's size is taken from faster ones.
        lag = max(len(angle) // 30, 2)
        jitter, wander = np.var(np.diff(shift)) / 2, np.var(shift[lag:] - shift[:-lag]) / 2
        drift = least_drift**2 + max(wander - 1.2 * jitter, 0) * _DRIFT_ANGLE * len(angle) / (lag * np.ptp(angle))
        rest = np.eye(len(angle)) - unseen @ np.linalg.pinv(unseen)
        blocks.append(rest @ ((jitter + least_jitter**2) * np.eye(len(angle)) + drift * lasting) @ rest)
    return np.asarray(linalg.block_diag(*blocks, _USUAL_TILT**2 * (len(shifts) > 1), 0.0))


def _variances(angle: Floats, covariance: Floats, least: float) -> tuple[Floats, float, float]:
    """Of each view's shifts (views, 2), of the centre and of the tilt. A move of the object blurs nothing."""
    views, sinusoid, mean = len(angle), _turning(angle)[:, 1:], np.linalg.pinv(_turning(angle))[0]
    rest, across = np.eye(views) - sinusoid @ np.linalg.pinv(sinusoid), covariance[:views, :views]
    along = np.diag(covariance)[views:-2] if len(covariance) > views + 2 else np.zeros(views)
    shifts = np.column_stack([np.sum(rest @ across * rest, axis=1), along])
    return np.abs(shifts) + least**2, abs(float(mean @ across @ mean)) + least**2, abs(float(covariance[-2, -2]))


def follow(frames: Frames, angle: Floats, keys: Alignment, key_angle: Floats) -> tuple[Floats, Floats, Floats]:
    """Further views' shifts and variances (views, 2), and their misfit, against the aligned views beside them."""
    known, first = np.unique(key_angle, return_index=True)
    expected = make_interp_spline(known, keys.moments[first], k=min(3, len(known) - 1))(angle)
    shift, inherited = (
        np.column_stack([np.interp(angle, key_angle, part) for part in parts])
        for parts in ((keys.across, keys.along), keys.variance.T)
    )
    for orders in _ORDERS[:5]:
        upright = frames.upright(shift[:, 0], shift[:, 1], keys.tilt)
        moments = moments_of(upright, keys.window, len(key_angle))[..., :orders]
        residual = expected[..., :orders] - moments[0]
        power = np.median(residual**2, axis=0) / 0.455
        weight = 1 / (np.maximum(power, np.roll(power, -1, axis=1)) + 1e-9 * power.max() + 1e-30)
        information = np.einsum("avlk,bvlk->vab", moments[1:3] * weight, moments[1:3]) + 1e-4 * np.eye(2)
        score = np.einsum("avlk,vlk->va", moments[1:3], weight * residual)
        shift = shift + np.linalg.solve(information, score[..., None])[..., 0]
    own = _REDUNDANCY * np.diagonal(np.linalg.inv(information), axis1=1, axis2=2) * [1, len(frames.w) > 1]
    return shift, inherited + own, np.mean(weight * residual**2, axis=(1, 2))
