"""Every view from centres alone: the closed form as it stands, or robust least squares after it."""

from dataclasses import replace

import numpy as np

from sinocal.arrays import Floats, Ints, Mask, Words
from sinocal.errors import CalibrationError
from sinocal.options import Options
from sinocal.solvers.adjust import OUTLIER, Fit, Tracks, adjust, measured, pose_size, redundancy
from sinocal.solvers.bundle import Equations, Prior, Uncertainty
from sinocal.solvers.checks import NOT_RIGID, correlation_factor, moved_warning, widened
from sinocal.solvers.factorise import factorise
from sinocal.solvers.growth import with_fits
from sinocal.solvers.layout import abscissa, anchored, base_prior, nominal_radians, polished
from sinocal.solvers.locate import TOLERANCE_STDS, Matcher, guide_from, judge
from sinocal.solvers.models import Fan, Model
from sinocal.solvers.nominal import weak_prior
from sinocal.solvers.sightings import Sightings
from sinocal.solvers.solution import Solution
from sinocal.solvers.start import Start
from sinocal.status import AMBIGUOUS, MISFIT, MISSING, OK

# A residual under this share of a marker's radius is never worth a flag.
_NEGLIGIBLE = 0.02
_MOST_MOVED = 3


def solve_from_start(start: Start, sightings: Sightings, options: Options) -> Solution:
    """Every view, by the options' method."""
    return (_closed_form if options.method == "moments" else _least_squares)(start, sightings, options)


def _closed_form(start: Start, sightings: Sightings, options: Options) -> Solution:
    """The closed form. Its error bars include how far it lies from the least-squares solution."""
    model, prior = start.model, base_prior(options)
    slot = start.slot.copy()
    if start.layout == "free" and not options.fix_angles:
        if sightings.place.shape[2] == 1:
            slot[(slot < 0).any(axis=1)] = -1
        model = with_fits(factorise(sightings.tracks(slot)), options)
    fit = polished(replace(start, model=model, slot=slot), sightings, options)
    outliers = _outliers(fit, sightings)
    status = _status(fit, fit.tracks.seen & ~outliers, prior, sightings)
    status[(status == OK) & outliers.any(axis=1) & (sightings.place.shape[2] == 1)] = MISFIT
    status = np.where(start.solved, status, MISSING if start.status is None else start.status)
    ok = _require_fit(fit, status, sightings)
    if isinstance(model, Fan):
        model = anchored(model, ok, options)
    fit = _final(fit.model, fit.tracks.only(ok[:, None]), prior)
    uncertainty = Equations(fit.model, fit.evidence(robust=False), prior).uncertainty(ok)
    bias = model.pose - fit.model.pose
    bias[:, 0] = model.apart(model.pose[:, 0], fit.model.pose[:, 0])
    for columns, basis in model.pose_freedoms():
        bias[:, columns] -= (
            basis @ np.linalg.lstsq(basis[ok].reshape(-1, basis.shape[2]), bias[ok][:, columns].ravel())[0]
        )
    warnings = []
    if measured(model, fit.tracks, prior).noise_px > 3 * fit.noise_px + _NEGLIGIBLE * sightings.size:
        shape = "bars parallel to the detector" if isinstance(model, Fan) else "perfect lines and a rigid scan"
        warnings.append(
            f"The closed form assumes {shape}, and is biased here. Its error bars include that; use --method refined."
        )
    uncertainty = replace(uncertainty, own=uncertainty.own + bias**2)
    return _solution(start, Fit(model, fit.tracks, fit.noise), status, uncertainty, sightings, slot, warnings)


def _least_squares(start: Start, sightings: Sightings, options: Options) -> Solution:
    """Robust least squares, with every view that has enough centres."""
    prior, slot = base_prior(options), start.slot
    fit = polished(start, sightings, options)
    fit, trusted = _without_moved(fit, prior, sightings)
    added, ambiguous = np.zeros((len(slot), 2)), np.zeros(len(slot), dtype=bool)
    if sightings.place.shape[2] == 1:
        model, slot, added, ambiguous = _placed_anew(fit, start, sightings, options)
        start = replace(start, model=model, slot=np.where(trusted & ~ambiguous[:, None], slot, -1))
        fit = polished(start, sightings, options)
    inliers = fit.tracks.seen & ~_outliers(fit, sightings)
    status = _status(fit, inliers, prior, sightings)
    status[ambiguous] = AMBIGUOUS
    ok = _require_fit(fit, status, sightings)
    model = anchored(fit.model, ok, options) if isinstance(fit.model, Fan) else fit.model
    fit = _final(model, fit.tracks.only(inliers & ok[:, None]), prior)

    def uncertainty_under(prior: Prior) -> Uncertainty:
        found = Equations(fit.model, fit.evidence(robust=False), prior).uncertainty(ok)
        return widened(found, correlation_factor(fit.residual / fit.tracks.std[..., None], fit.model, ok))

    uncertainty, notes = uncertainty_under(prior), []
    if weak := weak_prior(fit.model, uncertainty, ok, options):
        model, prior, note = weak
        fit = _final(model, fit.tracks, prior)
        uncertainty, notes = uncertainty_under(prior), [note]
    uncertainty.own[:, :2] += added
    warnings = moved_warning(np.flatnonzero(~trusted))
    return replace(_solution(start, fit, status, uncertainty, sightings, slot, warnings), notes=tuple(notes))


def _solution(
    start: Start,
    fit: Fit[Model],
    status: Words,
    uncertainty: Uncertainty,
    sightings: Sightings,
    slot: Ints,
    warnings: list[str],
) -> Solution:
    seen = np.where(fit.tracks.seen, slot, -1)
    stretch = fit.model.stretch()[status == OK].mean(axis=0)
    radius = sightings.usual(sightings.radius, seen) / stretch
    tracks = Tracks(fit.tracks.place, fit.noise * fit.tracks.std)
    unknown = np.full(len(radius), np.nan)
    return Solution(
        fit.model, status, uncertainty, tracks, start.layout, start.group, radius, unknown, warnings=tuple(warnings)
    )


def _final(model: Model, tracks: Tracks, prior: Prior) -> Fit[Model]:
    """With the outliers gone, the noise comes from the squares, which is more precise than from the median."""
    fit = adjust(model, tracks, prior)
    spare = redundancy(model, tracks.seen, prior)
    if spare <= 0:
        return fit
    # Student's t has wider tails where the noise is known from few numbers.
    noise = fit.noise * np.sqrt(np.sum(fit.deviation**2) / spare) * (1 + 1.3 / spare)
    return Fit(fit.model, tracks, max(float(noise), 1e-9))


def _outliers(fit: Fit[Model], sightings: Sightings) -> Mask:
    return (fit.deviation > OUTLIER) & (np.linalg.norm(fit.residual, axis=2) > _NEGLIGIBLE * sightings.size)


def _status(fit: Fit[Model], inliers: Mask, prior: Prior, sightings: Sightings) -> Words:
    """A view needs a number to spare as a check, unless its angle is given; and most centres must agree."""
    dimensions = fit.tracks.place.shape[2]
    needed = -(-(pose_size(fit.model, prior) + (not prior.pinned)) // dimensions)
    count, offered = (
        inliers.sum(axis=1),
        np.maximum(fit.tracks.seen.sum(axis=1), sightings.seen.sum(axis=1) * (dimensions == 1)),
    )
    status = np.full(len(count), OK, dtype=object)
    status[
        (count < needed) | ((count == needed) & (offered > needed + 1)) | (2 * count < fit.tracks.seen.sum(axis=1))
    ] = MISFIT
    status[offered < needed] = MISSING
    if isinstance(fit.model, Fan):
        bars = sum(inliers[:, fit.model.bar == bar].any(axis=1) for bar in range(len(fit.model.bars)))
        status[(status == OK) & (bars < 2)] = MISSING
    return status


def _require_fit(fit: Fit[Model], status: Words, sightings: Sightings) -> Mask:
    ok = status == OK
    loose = len(fit.model.points) > 1 and fit.noise_px > max(0.5 * sightings.size, 0.025 * sightings.spread)
    if ok.sum() < 2 or loose or np.sum(status == MISFIT) > 2 * ok.sum():
        raise CalibrationError(NOT_RIGID)
    return np.asarray(ok)


def _without_moved(fit: Fit[Model], prior: Prior, sightings: Sightings) -> tuple[Fit[Model], Mask]:
    """Leave out a marker whose track the others contradict, if they then agree far better."""
    trusted = np.ones(len(fit.model.points), dtype=bool)
    for _ in range(_MOST_MOVED):
        seen = fit.tracks.seen
        typical = np.sum(np.minimum(fit.deviation, 2 * OUTLIER) ** 2, axis=0) / np.maximum(seen.sum(axis=0), 1)
        suspects = np.argsort(-typical)[: 1 if trusted.sum() > 8 else 3]
        worst_px = np.quantile(np.linalg.norm(fit.residual, axis=2)[seen], 0.98)
        if trusted.sum() < 4 or worst_px < 3 * _NEGLIGIBLE * sightings.size or seen.any(axis=1).sum() < 12:
            break
        trials = [adjust(fit.model, fit.tracks.only(np.arange(len(trusted)) != j), prior, steps=8) for j in suspects]
        marker, trial = min(zip(suspects, trials, strict=True), key=lambda pair: pair[1].noise)
        stray = np.mean(fit.deviation[seen[:, marker], marker] > OUTLIER) if seen[:, marker].any() else 0.0
        if trial.noise > 0.6 * fit.noise and stray < 0.25:
            break
        trusted[marker], fit = False, trial
    return fit, trusted


def _placed_anew(
    fit: Fit[Model], start: Start, sightings: Sightings, options: Options
) -> tuple[Model, Ints, Floats, Mask]:
    """Search the whole range for the views that the start left out or that do not fit."""
    model, slot, nominal = fit.model, start.slot, nominal_radians(options)
    clean = (fit.tracks.seen & ~_outliers(fit, sightings)).sum(axis=1)
    settled = clean >= np.maximum(sightings.seen.sum(axis=1), pose_size(model, base_prior(options)))
    kind = np.nan_to_num(sightings.usual(sightings.kind, slot), nan=-1).astype(int)
    if isinstance(model, Fan) and not np.array_equal(kind, model.bar):
        kind[:] = -1
    guide = guide_from(model, clean >= 3, abscissa(options, len(slot)))
    # Tracks that were followed through views in no order were matched by luck, which a search must confirm.
    settled &= guide is not None or start.layout != "free" or bool((sightings.marker >= 0).any())
    pose, slot = model.pose.copy(), slot.copy()
    added, ambiguous = np.zeros((len(slot), 2)), np.zeros(len(slot), dtype=bool)
    views = np.flatnonzero(~settled & sightings.seen.any(axis=1))
    if len(views):
        tolerance = TOLERANCE_STDS * max(fit.noise_px, _NEGLIGIBLE * sightings.size / 2)
        matcher = Matcher(model, kind, tolerance, options.fix_angles)
        guide = guide and guide.select(views)
        angle = nominal[views] if options.fix_angles and nominal is not None else None
        poses, cost, slots = matcher.candidates(sightings.select(views), guide, angle)
        best, added[views], ambiguous[views] = judge(model, poses, cost, max(2 * tolerance, 0.3 * sightings.size))
        pose[views], slot[views] = poses[np.arange(len(views)), best], slots[np.arange(len(views)), best]
        ambiguous &= sightings.seen.sum(axis=1) >= 3
    return model.with_pose(pose), slot, added, ambiguous
