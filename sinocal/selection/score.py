"""The one score: the natural logarithm of the odds of a fit against chance.

For a fit to the images this is minus the logarithm of its number of false alarms (Moisan and Stival, 2004): how many
fits as good, with as many parameters, shadows strewn at random would give. It compares fits that explain different
detections. A fit to its parent's evidence adds the penalised likelihood ratio of the two. Without markers a view
counts by how seldom chance would place it as surely, with all that the fit lacks.
"""

import numpy as np

from sinocal.beams.beam import Pose, held
from sinocal.fitting.equations import shared_freedoms
from sinocal.fitting.fit import Fit
from sinocal.fitting.guide import guide_from, jitter
from sinocal.fitting.scatter import UNEVEN, Band
from sinocal.model import Failure, Freedom
from sinocal.selection.trial import Outcome, Trial
from sinocal.support.arrays import Floats, Ints, Mask, known_median, robust_std
from sinocal.support.chance import DECISIVE, FALSE_ALARMS, significant_stds

# A normal distribution is as uncertain as an even one that is this many standard deviations wide.
_WIDTH = np.sqrt(2 * np.pi * np.exp(1))


def score(outcome: Outcome, parent: Trial | None, abscissa: Floats) -> float:
    """`abscissa` is what the views' poses may follow smoothly."""
    if isinstance(outcome, Failure):
        return -np.inf
    if parent is None or parent.fit.observed is not outcome.observed:
        worth, beam = _shadow_scores(outcome), outcome.beam
        layout = shared_freedoms(beam, worth.max(axis=0) > 0) * worth.max() / beam.DIMENSIONS
        return float(np.sum(np.maximum(view_scores(outcome, abscissa), 0)[outcome.observed.used]) - layout)
    if _parameters(outcome) <= _parameters(parent.fit):
        return parent.score + DECISIVE - _likelihood_ratio(outcome, parent.fit)
    # A slip is the best of many: of any marker, at any view.
    trials = outcome.observed.found.visible.size if len(outcome.slips) > len(parent.fit.slips) else 1
    unlikely = (np.sum(outcome.estimate.terms.size**2) - np.sum(parent.fit.estimate.terms.size**2)) / 2
    return parent.score + _likelihood_ratio(parent.fit, outcome) - DECISIVE - float(np.log(trials) + max(unlikely, 0))


def view_scores(fit: Fit, abscissa: Floats) -> Floats:
    """Each view's share of the score.

    A shadow that lies where it should counts by how seldom chance would put one that near. The pose uses up as many
    numbers as it has parts, but wins them back as far as the other views predict it. Shadows that fail, and strays,
    count against the view by how seldom this scan has so many.
    """
    beam, worth = fit.beam, _shadow_scores(fit)
    # Shadows that overlap are no separate witnesses.
    apart = np.clip(np.nan_to_num(fit.observed.found.clearance), 0.25, 1) * (worth > 0)
    worth = worth * apart
    per_number = worth.sum(axis=1) / np.maximum(apart.sum(axis=1), 1e-9) / beam.DIMENSIONS
    spent = np.maximum(per_number[:, None] - _predicted(fit, abscissa), 0).sum(axis=1)
    strays, used = fit.observed.found.strays, fit.observed.used
    usual = (strays[used].sum() + 1) / used.sum()
    more = np.maximum(strays, usual)
    unusual = more * np.log(more / usual) - more + usual
    return worth.sum(axis=1) - spent - unusual + contradictions(fit) * np.log(failure_rate(fit))


def off_course(fit: Fit, abscissa: Floats) -> tuple[Mask, bool]:
    """The views whose pose lies beyond where the others allow, and whether those predict the angles or sources."""
    off, spread, _ = _course(fit, abscissa)
    return np.asarray((np.abs(off) > significant_stds() * spread).any(axis=1)), bool(np.isfinite(spread).all())


def contradictions(fit: Fit) -> Ints:
    """In each view, the shadows that are outliers, or that are absent while another stands where none should."""
    found = fit.observed.found
    absent = found.due & ~found.present & ~found.failing & (found.clearance >= 1)
    return found.failing.sum(axis=1) + np.minimum(absent.sum(axis=1), found.strays)


def failure_rate(fit: Fit) -> float:
    """How often a shadow contradicts a view that is right, by Laplace's rule of succession."""
    found, used = fit.observed.found, fit.observed.used
    count = contradictions(fit)[used].sum()
    return float((count + 1) / (count + found.good[used].sum() + 2))


def stays_put(fit: Fit) -> Mask:
    """The markers whose shadows keep their place within the noise, as dust on the detector does."""
    return np.asarray(_travel(fit) < significant_stds() * np.median(fit.observed.found.std, axis=0))


def _travel(fit: Fit) -> Floats:
    """How far each marker's shadow usually lies from its usual place. Infinite if it is hardly seen."""
    place = fit.observed.tracks.place
    distance = np.linalg.norm(place - known_median(place), axis=2)
    return np.where(np.isfinite(distance).sum(axis=0) > 2, known_median(distance), np.inf)


def explained_share(fit: Fit) -> float:
    """The share of the solved views' detections that are the markers' shadows."""
    start = fit.observed.start
    return float(np.sum(start.slot >= 0) / max(start.detections.seen[start.solved].sum(), 1))


def _shadow_scores(fit: Fit) -> Floats:
    """(views, markers): minus the logarithm of the chance that one of a view's detections lies as near."""
    found, detections = fit.observed.found, fit.observed.start.detections
    crowd = np.mean(detections.seen.sum(axis=1)[detections.seen.any(axis=1)])
    chance = crowd * (_WIDTH * found.std) ** detections.dimensions / np.prod(2 * detections.half_size)
    if fit.beam.finds(Freedom.ANGLE):
        # Specks on the detector fit a body that hardly turns, so a shadow counts only as far as it travels.
        chance = np.maximum(chance, (found.std / np.maximum(_travel(fit), 1e-9)) ** detections.dimensions)
    return -np.log(np.clip(chance, 1e-30, 1)) * (found.good & ~stays_put(fit))


def _predicted(fit: Fit, abscissa: Floats) -> Floats:
    """(views, free parts): the logarithm of how much likelier the other views make each part than chance does."""
    (off, spread, span), used = _course(fit, abscissa), fit.observed.used
    gain = np.log(np.maximum(span / (np.sqrt(2 * np.pi) * spread), 1)) - (off / spread) ** 2 / 2
    # A stage can jump, but only decisive shadows show that it did.
    jumps = FALSE_ALARMS * (np.sum(gain[used] < 0, axis=0) + 1) / (used.sum() + 2)
    return np.logaddexp(gain, np.log(jumps))


def _course(fit: Fit, abscissa: Floats) -> tuple[Floats, Floats, Floats]:
    """For the poses' free parts: how far each lies from what the other views expect, how far they usually do, and the
    span in which chance would put them.
    """
    beam, used, shifts = fit.beam, fit.observed.used, Pose.shifts(fit.beam.DIMENSIONS)
    off, span = beam.pose - np.median(beam.pose[used], axis=0), np.ones(len(beam.POSE))
    off[:, shifts], span[shifts] = jitter(beam, used), 2 * fit.observed.start.detections.half_size
    spread = np.tile([robust_std(part) for part in off[used].T], (len(used), 1))
    # No part is predicted better than to half a marker's radius.
    least = np.median(fit.observed.found.radius) / 2
    spread = np.maximum(spread, least * span / span[Pose.SHIFT])
    span[Pose.STEPPED] = 2 * np.pi if beam.TURNS else np.ptp(beam.pose[used, Pose.STEPPED])
    spread[:, Pose.STEPPED] = np.inf
    if guide := guide_from(beam, used, abscissa):
        off[:, Pose.STEPPED], spread[:, Pose.STEPPED] = (
            beam.apart(beam.pose[:, Pose.STEPPED], guide.expected),
            guide.spread,
        )
    free = np.delete(np.arange(len(span)), held(beam.POSE, beam.free))
    return off[:, free], spread[:, free], span[free]


def _parameters(fit: Fit) -> int:
    """A nominal value takes one away."""
    beam, priors = fit.beam, fit.prior.measurements
    common = sum(beam.finds(freedom) for freedom in {*beam.COMMON, Freedom.TILT})
    return len(beam.pose) * beam.pose_size + common + len(fit.estimate.terms.size) - priors


def _likelihood_ratio(plain: Fit, rich: Fit) -> float:
    """Its logarithm, over both bands of the residuals, in whichever order of the views makes it least."""
    pairs = zip(plain.scatters, rich.scatters, strict=True)
    return min(_band_ratio(few.slow, many.slow) + _band_ratio(few.fast, many.fast) for few, many in pairs)


def _band_ratio(plain: Band, rich: Band) -> float:
    """The numbers that the richer fit spends get a variance of their own, as in Bartlett's test."""
    spent = max(plain.freedoms - rich.freedoms, 1e-6)
    ratio = (plain.chi2 - rich.chi2) / spent / (UNEVEN * rich.variance)
    if rich.freedoms < 1 or not ratio > 1:
        return 0.0
    pooled = (rich.freedoms + spent * ratio) / (rich.freedoms + spent)
    return float((rich.freedoms + spent) * np.log(pooled) - spent * np.log(ratio)) / 2
