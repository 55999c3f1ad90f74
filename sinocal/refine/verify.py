"""Whether the pictures bear the model out: each shadow where it should be, and as strong as it should be."""

from dataclasses import dataclass

import numpy as np

from sinocal.arrays import Floats, Mask, Words, robust_std
from sinocal.shadow import crowded
from sinocal.solvers.bundle import Equations, Evidence, Prior, pose_equations
from sinocal.solvers.models import Fan, Model
from sinocal.status import MISFIT, MISSING, OK

# In standard deviations: where a shadow's pull starts to fade, where it contradicts the model, and where its
# absence would have been noticed.
_SUSPECT = 3.5
_CONTRADICTS = 5.0
_VISIBLE = 2.5
# A shadow under half its height is absent, and one this share of its radius away is astray.
_ABSENT = 0.5
_ASTRAY = 0.2
# A marker that fails in this share of the views is no longer where it was.
_MOVED_SHARE = 0.12


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each shadow's `offset` from its predicted column with that offset's `std`, as (views, markers).

    `deviation` is the offset in standard deviations, once the pose's share of it is allowed for, and NaN
    where nothing is left to test. `noise` is the factor on every std that the deviations show.
    """

    offset: Floats
    std: Floats
    deviation: Floats
    alone: Floats
    noise: float


def residuals(model: Model, evidence: Evidence, prior: Prior, radius: Floats, ok: Mask) -> Residuals:
    """Free each shadow in turn, and see how far it would go. `alone` is that distance in pixels."""
    information, eye = evidence.information, np.eye(len(radius))
    matrix, vector = pose_equations(model, evidence, Prior(angle_std=prior.angle_std) if prior.pinned else Prior())
    pulls = information @ (model.derivatives()[0][:, :, 0] * [not prior.pinned, 1])
    absorbed = pulls @ np.linalg.inv(matrix + 1e-6 * np.eye(2))
    score = evidence.score[..., 0] - (absorbed @ vector[..., None])[..., 0]
    own = np.diagonal(information, axis1=1, axis2=2)
    left = own - np.sum(absorbed * pulls, axis=2)
    testable = left > np.maximum(0.02 * own, 4 / radius**2)
    left = np.where(testable, left, np.nan)
    deviation = score / np.sqrt(left)
    values = deviation[ok][testable[ok]]
    usual = robust_std(values) if len(values) > 10 else 1.0
    noise = np.sqrt(np.mean(np.minimum(values**2, (_SUSPECT * usual) ** 2))) if len(values) > 10 else 1.0
    covariance = np.linalg.inv(information + eye / radius**2)
    std = noise * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return Residuals(
        (covariance @ evidence.score)[..., 0], std, deviation / max(noise, 1e-9), score / left, max(float(noise), 1e-9)
    )


def loosened(evidence: Evidence, slack: Floats) -> Evidence:
    """The evidence if each shadow may stray from its marker with the variance `slack` (views, markers)."""
    softener = np.linalg.inv(np.eye(slack.shape[1]) + evidence.information * slack[:, None])
    return Evidence(softener @ evidence.information, softener @ evidence.score)


def robust(evidence: Evidence, found: Residuals) -> Evidence:
    """Scaled to the noise that the residuals show, with each view's worst shadow let go as far as it pulls."""
    size = np.nan_to_num(np.abs(found.deviation))
    worst = (size == size.max(axis=1, keepdims=True)) & (size > _SUSPECT)
    slack = np.where(worst, np.nan_to_num(found.alone) ** 2 * (1 - (_SUSPECT / np.maximum(size, _SUSPECT)) ** 2), 0)
    scaled = Evidence(evidence.information / found.noise**2, evidence.score / found.noise**2)
    return loosened(scaled, slack) if worst.any() else scaled


@dataclass(frozen=True, eq=False)
class Verdicts:
    """For each view and marker: whether its shadow could be seen, and whether it is absent or astray."""

    visible: Mask
    failing: Mask
    radius: Floats

    def status(self, model: Model, pinned: bool) -> Words:
        """Enough shadows must confirm a view, with one to spare unless the angle is given."""
        good, bad = self.visible & ~self.failing, (self.visible & self.failing).sum(axis=1)
        needed = 1 if pinned else 3
        status = np.full(len(good), OK, dtype=object)
        status[good.sum(axis=1) < needed + 2 * bad - (bad > 0)] = MISFIT
        status[(self.visible.sum(axis=1) < needed) | ~good.any(axis=1)] = MISSING
        if isinstance(model, Fan):
            bars = sum(good[:, model.bar == bar].any(axis=1) for bar in range(len(model.bars)))
            status[(status == OK) & (bars < 2)] = MISSING
        return status


def verdicts(found: Residuals, mass: Floats, mass_std: Floats, radius: Floats) -> Verdicts:
    """Judge each shadow by the range conditions of order 0, its mass, and above, its place."""
    visible = mass_std * _VISIBLE < 1
    absent = (mass < _ABSENT) & (mass + _VISIBLE * mass_std < 1)
    size = np.nan_to_num(np.abs(found.deviation))
    astray = (
        (size > _CONTRADICTS) & (size == size.max(axis=1, keepdims=True)) & (np.abs(found.alone) > _ASTRAY * radius)
    )
    return Verdicts(visible, absent | astray, radius)


def moved_marker(
    model: Model, evidence: Evidence, judged: Verdicts, found: Residuals, prior: Prior, used: Mask
) -> int | None:
    """The marker, if any, that fails in many views, or without which the others agree far better."""
    # A hardened or scattered beam weakens shadows where they overlap, so only the others can testify.
    seen = judged.visible & used[:, None] & ~crowded(model.project()[..., 0], judged.radius, 0.8)
    share = np.sum(judged.failing & seen, axis=0) / np.maximum(seen.sum(axis=0), 10)
    if share.max() > _MOVED_SHARE and share.max() > 2.5 * np.median(share):
        return int(share.argmax())
    live = np.flatnonzero(seen.any(axis=0))
    # Real shadows depart a little from the ideal shape, which is no sign of a slip.
    strays = seen & (np.nan_to_num(np.abs(found.alone)) > np.maximum(_ASTRAY / 3 * judged.radius, 0.25))
    if (
        found.noise < 1.5
        or len(live) < 4
        or prior.pinned
        or (strays.sum(axis=0) < _MOVED_SHARE * seen.sum(axis=0)).all()
    ):
        return None
    evidence, slack = evidence.of_views(used), np.zeros(seen.shape)

    def misfit(marker: int | None) -> float:
        slack[:] = 1e4 * (np.arange(seen.shape[1]) == marker)
        rest = loosened(evidence, slack)
        whole = np.sum(rest.score * np.linalg.solve(rest.information + 0.1 * np.eye(seen.shape[1]), rest.score))
        return float(whole - Equations(model, rest, prior).step(1e-9)[2]) / (len(live) - 2 - (marker is not None))

    without = np.array([misfit(int(marker)) for marker in live])
    return int(live[without.argmin()]) if without.min() < 0.4 * min(misfit(None), np.median(without)) else None
