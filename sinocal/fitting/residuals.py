"""What the pixels say of each shadow: whether it lies where it should, and is as strong as it should be."""

from dataclasses import dataclass

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.equations import by_pose, pose_equations
from sinocal.fitting.evidence import Evidence
from sinocal.support.arrays import Floats, Mask, robust_std
from sinocal.support.chance import significant_stds

# In standard deviations: where a shadow's pull starts to fade, and where its absence would have been noticed.
_SUSPECT = 3.5
_VISIBLE = 2.5
# A shadow under half its height is absent, and one this share of its radius away is astray.
_ABSENT = 0.5
_ASTRAY = 0.2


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


def residuals(beam: Beam, evidence: Evidence, radius: Floats, ok: Mask) -> Residuals:
    """Free each shadow in turn, and see how far it would go. `alone` is that distance in pixels."""
    information, eye = evidence.information, np.eye(len(radius))
    matrix, vector = pose_equations(rates := by_pose(beam), evidence)
    pulls = information @ rates[:, :, 0]
    absorbed = pulls @ np.linalg.inv(matrix + 1e-6 * np.eye(len(beam.POSE)))
    gradient = evidence.gradient[..., 0] - (absorbed @ vector[..., None])[..., 0]
    own = np.diagonal(information, axis1=1, axis2=2)
    left = own - np.sum(absorbed * pulls, axis=2)
    testable = left > np.maximum(0.02 * own, 4 / radius**2)
    left = np.where(testable, left, np.nan)
    deviation = gradient / np.sqrt(left)
    values = deviation[ok][testable[ok]]
    usual = robust_std(values) if len(values) > 10 else 1.0
    noise = np.sqrt(np.mean(np.minimum(values**2, (_SUSPECT * usual) ** 2))) if len(values) > 10 else 1.0
    covariance = np.linalg.inv(information + eye / radius**2)
    std = noise * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    noise = max(float(noise), 1e-9)
    return Residuals((covariance @ evidence.gradient)[..., 0], std, deviation / noise, gradient / left, noise)


def robust(evidence: Evidence, found: Residuals) -> Evidence:
    """Scaled to the noise that the residuals show, with each view's worst shadow let go as far as it pulls."""
    size = np.nan_to_num(np.abs(found.deviation))
    worst = (size == size.max(axis=1, keepdims=True)) & (size > _SUSPECT)
    slack = np.where(worst, np.nan_to_num(found.alone) ** 2 * (1 - (_SUSPECT / np.maximum(size, _SUSPECT)) ** 2), 0)
    scaled = Evidence(evidence.information / found.noise**2, evidence.gradient / found.noise**2)
    return scaled.loosened(slack) if worst.any() else scaled


def tested(found: Residuals, mass: Floats, mass_std: Floats, radius: Floats) -> tuple[Mask, Mask]:
    """Which shadows could be seen, and which of them fail by their mass (order 0) or their place (the rest)."""
    visible = mass_std * _VISIBLE < 1
    absent = (mass < _ABSENT) & (mass + _VISIBLE * mass_std < 1)
    size = np.nan_to_num(np.abs(found.deviation))
    worst = (size > significant_stds(size.size)) & (size == size.max(axis=1, keepdims=True))
    return visible, visible & (absent | (worst & (np.abs(found.alone) > _ASTRAY * radius)))
