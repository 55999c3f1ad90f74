"""Whether the model explains the data. Richer models are tried, and the error bars cover how far they move the answer.

Error bars that are scaled to the residuals hide a wrong model, since the poses absorb most of it. A χ² against photon
noise is no cure, since every measured scan fails it.
"""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams import richest
from sinocal.beams.beam import Uncertainty
from sinocal.fitting.equations import Evidence, correlation_factor
from sinocal.fitting.fit import Fit, Solution
from sinocal.fitting.richer import Trial, blur, field_points, slipped, tried
from sinocal.model import Detector, Freedom
from sinocal.support.arrays import Floats, Ints, breadth, spread_indices
from sinocal.support.errors import CalibrationError

# What a richer model sets free, and what users know it as.
_SUSPECTS = {
    Freedom.PERSPECTIVE: "perspective, as from a point source (try --beam cone)",
    Freedom.SHIFT: "a stage that jitters (leave out --steady)",
    Freedom.MAGNIFICATION: "a changing magnification (try --fit magnification)",
    Freedom.ROTATION: "a sample that rocks (try --fit pose)",
    Freedom.NOD: "a sample that rocks (try --fit pose)",
    Freedom.PROJECTION: "a source and a detector that move on their own (try --fit projection)",
}
_MOVING = "a marker that moves"
_MISSHAPEN = "shadows of another shape, or the object behind them"
# Residuals that no richer geometry explains count from this share of a radius, and this many times the noise.
_NOTABLE_OFFSET, _EXCESS = 0.004, 2.0
_TESTED_VIEWS = 200
# The χ² that a parameter must gain beyond chance, where all views share it.
_TELLING = 12.0
# In standard deviations of chance, and as a ratio to it, where each view has its own.
_TELLING_STDS, _TELLING_RATIO = 4.0, 1.5
_LEAST_SPARE = 12
# Residuals that run in step over this many views are worth searching for a slip.
_IN_STEP = 3.0
# No error bar makes a result useful beyond this blur, as a share of the detector's size, or this error of the angles.
_MOST_BLUR = 0.012
_MOST_BIAS = np.radians(2.5)
# Error bars that grow by less are not worth a warning.
_NOTABLE = 1.3


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The richer freedoms and the slip (marker, view) that the residuals ask for, strongest first.

    `share` is the share of the residuals' variance that the freedoms leave.
    """

    free: list[Freedom]
    slips: list[tuple[int, int]]
    share: float

    @property
    def causes(self) -> str:
        return " and ".join([*dict.fromkeys(map(_SUSPECTS.__getitem__, self.free)), *[_MOVING] * bool(self.slips)])


def diagnose(fit: Fit) -> Diagnosis:
    """Set free whatever explains most, one at a time, for as long as that explains more than chance would."""
    views = np.flatnonzero(fit.ok)
    views = views[spread_indices(len(views), _TESTED_VIEWS)]
    beam, evidence = richest(fit.beam.with_pose(fit.beam.pose[views])), fit.evidence().select(views)
    first = best = tried(beam, evidence)
    accepted: list[Freedom] = []
    options: list[tuple[float, Trial, Freedom | list[tuple[int, int]]]]
    slips: list[tuple[int, int]] = []
    while True:
        beam, evidence, in_step = best.beam, best.evidence, _in_step(best)
        options = []
        # On a line, a magnification per view would leave the layout free to be sheared.
        testable = {*beam.COMMON, *(beam.POSE if beam.DIMENSIONS == 2 else [Freedom.SHIFT])}
        flat = breadth(beam.points) < beam.points.shape[1]
        # Only measured markers with a depth, in views that already turn freely, can show the source's own moves.
        testable -= {Freedom.PROJECTION} if beam.chain() is None or Freedom.POSE not in beam.free or flat else set()
        testable -= {Freedom.PERSPECTIVE} if Freedom.PROJECTION in beam.free else set()
        for freedom in (f for f in _SUSPECTS if f in testable and f not in beam.free):
            trial = tried(replace(beam, free=beam.free.plus(freedom)), evidence)
            options.append((_gain(best, trial, _in_step(best) if freedom in beam.COMMON else 0), trial, freedom))
        if in_step > _IN_STEP and not slips and beam.chain() is None:
            options.append(_best_slips(best, views))
        gain, trial, cause = max(options, key=lambda option: option[0], default=(0, best, []))
        if gain <= 0:
            return Diagnosis(accepted, slips, min(best.variance / first.variance, 1) if accepted else 1.0)
        if isinstance(cause, Freedom):
            accepted.append(cause)
        else:
            slips = cause
        best = tried(trial.beam, trial.evidence, steps=6)


def _in_step(trial: Trial) -> float:
    """How many views' residuals count as one."""
    information = trial.evidence.information
    own = information if information.ndim == 2 else np.diagonal(information, axis1=1, axis2=2)
    deviation = trial.evidence.score / np.sqrt(own.clip(1e-9))[..., None]
    return correlation_factor(deviation, trial.beam, np.ones(len(own), dtype=bool))


def _gain(plain: Trial, richer: Trial, in_step: float) -> float:
    """By what logarithm the variance falls, or 0 if chance could do that. `in_step` is 0 for a parameter per view."""
    spent = max(plain.spare - richer.spare, 1)
    if richer.spare < max(_LEAST_SPARE, 0.15 * plain.spare):
        return 0.0
    ratio = (plain.left - richer.left) / spent / richer.variance
    if in_step:
        # What the richer model explains is itself in step, and must not count against it.
        telling = ratio > _TELLING * max(in_step * richer.variance / plain.variance, 1)
    else:
        telling = ratio > _TELLING_RATIO + _TELLING_STDS * np.sqrt(2 / spent + 2 / richer.spare)
    return float(np.log(plain.variance / richer.variance)) if telling else 0.0


def _best_slips(plain: Trial, views: Ints) -> tuple[float, Trial, list[tuple[int, int]]]:
    """The marker and view at which a step explains most, and the other markers that could as well be to blame."""
    beam, evidence = plain.beam, plain.evidence
    suspects = np.argsort(-np.sum(np.cumsum(evidence.score, axis=0) ** 2, axis=(0, 2)))[:4].tolist()
    trials: dict[tuple[int, int], Trial] = {}
    middle, step = len(views) / 2, len(views) / 4
    for round_ in range(4):
        for view in np.clip(np.array([middle - step, middle, middle + step], dtype=int), 2, len(views) - 2).tolist():
            for marker in suspects if round_ < 2 else [min(trials, key=lambda key: trials[key].left)[0]]:
                trials[marker, view] = trials.get((marker, view)) or tried(*slipped(beam, evidence, marker, view))
        best = min(trials, key=lambda key: trials[key].left)
        middle, step = best[1], step / 2
    last = {marker: tried(*slipped(beam, evidence, marker, best[1])) for marker in suspects}
    alike = [m for m in sorted(last, key=lambda m: last[m].left) if last[m].left < 1.15 * trials[best].left]
    # The best of many trials gains more by chance than one would.
    return _gain(plain, trials[best], 1.5 * _in_step(plain)), trials[best], [(m, int(views[best[1]])) for m in alike]


def with_misfit_covered(solution: Solution, fit: Fit, diagnosis: Diagnosis, detector: Detector) -> Solution:
    """Widen the error bars and name the cause, or refuse."""
    views, before, found = np.flatnonzero(fit.ok), solution.uncertainty, fit.found
    own, causes = before.own.copy(), diagnosis.causes
    if not causes:
        offset = np.nan_to_num(found.offset[views])
        notable = np.abs(offset).mean() > _NOTABLE_OFFSET * np.median(found.radius) and (found.excess or 0) > _EXCESS
        if not notable or correlation_factor(np.nan_to_num(found.offset).clip(-1, 1), found.beam, fit.ok) < _IN_STEP:
            return solution
        # The poses hide about as much of such an error as the residuals show.
        own, causes = 2 * own, _MISSHAPEN
    for slip in (diagnosis.slips or (None,)) if diagnosis.causes else ():
        variance, bias, smear = _richer_variance(fit, views, diagnosis, slip, detector)
        bias = max(bias, float(np.sqrt(np.median(variance[:, 0]))) / 4)
        if smear > _MOST_BLUR * max(detector.columns, detector.rows) or bias > _MOST_BIAS:
            raise CalibrationError(
                f"The model does not fit the data. The likely cause is {diagnosis.causes}, which would leave "
                f"{smear:.1f} px of blur and turn the angles by {np.degrees(bias):.1f}°. No error bar covers that."
            )
        own[views] = np.maximum(own[views], variance - before.common[views])
    after = Uncertainty(own, before.common, before.whole)
    free = [column for column in range(1 + fit.beam.DIMENSIONS) if column or fit.beam.searched]
    floor = np.where(np.array(free) > 0, fit.beam.free.steady * found.noise_px / np.sqrt(len(views)), 0) + 1e-12
    growth = float(np.max(np.median(after.std[views][:, free] / np.maximum(before.std[views][:, free], floor), axis=0)))
    warning = (
        f"The model does not fit the data fully. The likely cause is {causes}. "
        f"The error bars were widened {float(f'{growth:.2g}'):g} times to cover that."
    )
    return replace(solution, uncertainty=after, warnings=solution.warnings + (warning,) * (growth > _NOTABLE))


def _richer_variance(
    fit: Fit, views: Ints, diagnosis: Diagnosis, slip: tuple[int, int] | None, detector: Detector
) -> tuple[Floats, float, float]:
    """The poses' mean square error if the richer model is right, the angles' mean bias, and the mean blur."""
    beam, prior, evidence = (
        fit.beam.with_pose(fit.beam.pose[views]),
        fit.prior.select(views),
        fit.evidence().select(views),
    )
    richer: Evidence = evidence
    model = richest(beam)
    for freedom in diagnosis.free:
        model = replace(model, free=model.free.plus(freedom))
    if slip is not None:
        model, richer = slipped(model, evidence, slip[0], int(np.searchsorted(views, slip[1])))
    trial, size = tried(model, richer, 20, prior), beam.pose.shape[1]
    bias = beam.without_gauge((trial.beam.pose[:, :size] - beam.pose)[..., None], np.ones(len(views), dtype=bool))[
        ..., 0
    ]
    # What the angles do not account for shows as blur, which the shifts' error bars have to cover.
    turned = beam.with_pose(beam.pose + bias * (np.arange(size) == 0))
    smear = blur(turned, trial.beam, field_points(beam, detector.half_size))
    bias[:, 1 : 1 + beam.DIMENSIONS] = smear[:, None]
    variance = np.maximum(bias**2, _usual_square(bias)) + trial.uncertainty(prior).std[:, :size] ** 2
    variance[:, [column for column in beam.held if column < size and not 1 <= column <= beam.DIMENSIONS]] = 0
    return variance, float(np.abs(bias[:, 0]).mean()), float(smear.mean())


def _usual_square(values: Floats) -> Floats:
    """The columns' mean squares, less the few views that next to nothing fixes."""
    return np.minimum(values**2, np.quantile(values**2, 0.95, axis=0)).mean(axis=0)
