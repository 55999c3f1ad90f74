"""What the solver is given: the data's likelihood near the shadows, priors, and extra terms of the model."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams.beam import Beam, Pose
from sinocal.model import Freedom
from sinocal.support.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log-likelihood as a parabola in the shadows' places: its `gradient` (views, markers, D) and its curvature.

    `information` is (views, markers) for independent centres, and (views, markers, markers) for pixels.
    """

    information: Floats
    gradient: Floats

    @property
    def independent(self) -> bool:
        return self.information.ndim == 2

    @property
    def diagonal(self) -> Floats:
        """Each shadow's information if the others stood still."""
        return self.information if self.independent else np.diagonal(self.information, axis1=1, axis2=2)

    def weigh(self, columns: Floats) -> Floats:
        """The information times `columns` (views, markers, D, n)."""
        if self.independent:
            return self.information[..., None, None] * columns
        return (self.information @ columns[:, :, 0])[:, :, None]

    def carried(self, motion: Floats) -> "Evidence":
        """After the shadows have moved."""
        return Evidence(self.information, self.gradient - self.weigh(motion[..., None])[..., 0])

    def loosened(self, slack: Floats) -> "Evidence":
        """If each shadow on the pixels may stray from its marker with the variance `slack` (views, markers)."""
        views, information, gradient = slack.any(axis=1), self.information.copy(), self.gradient.copy()
        softener = np.linalg.inv(np.eye(slack.shape[1]) + information[views] * slack[views, None])
        information[views], gradient[views] = softener @ information[views], softener @ gradient[views]
        return Evidence(information, gradient)

    def scaled(self, share: Mask | Floats | float) -> "Evidence":
        """With all views' evidence scaled, or each view's, or some left out."""
        scale = np.reshape(share, (-1, 1, 1))
        return Evidence(self.information * (scale[..., 0] if self.independent else scale), self.gradient * scale)


@dataclass(frozen=True, eq=False)
class Prior:
    """Beliefs beside the data. Each view's `angle` is known to `angle_std`.

    `spread` is the expected distance of a marker from the others, in pixels. `common` holds the mean and the std of
    common parameters; a mean counts for either sign.
    """

    angle: Floats | None = None
    angle_std: float = np.inf
    spread: float = np.inf
    common: tuple[tuple[Freedom, float, float], ...] = ()

    def on(self, freedom: Freedom, mean: float, std: float) -> "Prior":
        """With one more common parameter."""
        return replace(self, common=(*self.common, (freedom, mean, std)))

    @property
    def measurements(self) -> int:
        """How many nominal values it holds. A mean of 0 only keeps a parameter within reason."""
        return sum(mean != 0 for _, mean, _ in self.common) + (self.angle is not None)

    def pulls(self, beam: Beam) -> list[tuple[int, float, float]]:
        """For the beam's free common parameters: the index among those, the way to the mean, and its weight."""
        now, near = beam.rays(), beam.restraint()
        restrained = [] if near is None else [(k, -x, near.common_std[k] ** -2) for k, x in enumerate(near.common)]
        return [pull for pull in restrained if beam.COMMON[pull[0]] in beam.free] + [
            (beam.COMMON.index(name), np.copysign(mean, value := now.get(name, mean)) - value, std**-2)
            for name, mean, std in self.common
            if name in beam.COMMON and name in beam.free
        ]

    def cost(self, beam: Beam) -> float:
        """−2·log of the prior."""
        off = beam.points - beam.points.sum(axis=0) / len(beam.points)
        cost = np.vdot(off, off) / self.spread**2
        if self.angle is not None:
            cost += np.sum(beam.apart(self.angle, beam.pose[:, Pose.STEPPED]) ** 2) / self.angle_std**2
        if near := beam.restraint():
            cost += np.sum((near.pose / near.pose_std) ** 2)
        return float(cost + sum(way**2 * weight for _, way, weight in self.pulls(beam)))


@dataclass(frozen=True, eq=False)
class Terms:
    """Motions (views, markers, D, n) that add to the shadows. Their `size` has a standard normal prior."""

    motions: Floats
    size: Floats

    def plus(self, motions: Floats) -> "Terms":
        """With more terms, whose size is still 0."""
        joined = np.concatenate([self.motions, motions], axis=3) if len(self.size) else motions
        return Terms(joined, np.pad(self.size, (0, motions.shape[3])))


NO_PRIOR = Prior()
NO_TERMS = Terms(np.zeros((1, 1, 1, 0)), np.zeros(0))
