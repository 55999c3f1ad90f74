"""Other models fitted to the same evidence, to see what they explain and how far they move the answer."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams.beam import Beam, Uncertainty
from sinocal.fitting.equations import NO_PRIOR, Equations, Evidence, Prior, shared_size
from sinocal.support.arrays import Floats, Ints

_CLOUD_POINTS = 48


@dataclass(frozen=True, eq=False)
class Trial:
    """A beam, the evidence at its shadows, the χ² that is `left`, and the `spare` numbers that it is spread over."""

    beam: Beam
    evidence: Evidence
    left: float
    spare: float

    @property
    def variance(self) -> float:
        return self.left / max(self.spare, 1e-9) + 1e-12

    def uncertainty(self, prior: Prior = NO_PRIOR) -> Uncertainty:
        """Under the noise that is left."""
        scaled = self.evidence.of_views(np.full(len(self.beam.pose), 1 / self.variance))
        equations = Equations(self.beam, scaled, prior)
        own = equations.uncertainty(np.ones(len(self.beam.pose), dtype=bool)).own[:, 0]
        # A view that this model leaves free must not spoil the frame of the others.
        return equations.uncertainty(own <= 100 * np.median(own))


def tried(beam: Beam, evidence: Evidence, steps: int = 0, prior: Prior = NO_PRIOR) -> Trial:
    """Climb the evidence's parabola. Without `steps` the beam stays, and the χ² is what one step would leave."""
    left, measured = evidence.misfit()
    damping = 1e-8
    if not steps:
        left -= Equations(beam, evidence).step(damping)[2]
    for _ in range(steps):
        equations = Equations(beam, evidence, prior)
        while damping < 1e3:
            *step, promise = equations.step(damping)
            moved = beam.moved(*step)
            carried = evidence.carried(moved.project() - beam.project())
            if (now := carried.misfit()[0]) + prior.cost(moved) <= left + prior.cost(beam):
                beam, evidence, left, damping = moved, carried, now, max(damping / 30, 1e-9)
                break
            damping *= 100
        if damping >= 1e3 or promise < 1e-4 * left:
            break
    shared = shared_size(beam) - len(beam.with_pose(beam.pose).gauge())
    shared -= sum(freedom not in beam.free for freedom in beam.COMMON)
    return Trial(beam, evidence, max(left, 0.0), float(np.maximum(measured - beam.pose_size, 0).sum()) - shared)


def slipped(beam: Beam, evidence: Evidence, marker: int, view: int) -> tuple[Beam, Evidence]:
    """With one more point, which is where the marker lies from this view on."""
    source: Ints = np.append(np.arange(len(beam.points)), marker)
    counts = np.ones((len(beam.pose), len(source)), dtype=bool)
    counts[view:, marker] = counts[:view, -1] = False
    return replace(beam, points=beam.points[source]), evidence.shared_out(source, counts)


def triangulated(beam: Beam, shadows: Floats, near: Floats) -> Beam:
    """With the points whose shadows lie closest to these. Along rays that never cross, they stay `near` a point."""
    beam = replace(beam, points=np.broadcast_to(near, (shadows.shape[1], near.shape[-1])))
    for _ in range(3 if beam.POINT_SOURCE else 1):
        rows = beam.derivatives()[1].swapaxes(0, 1).reshape(len(beam.points), -1, near.shape[-1])
        missed = (shadows - beam.project()).swapaxes(0, 1).reshape(len(rows), -1, 1)
        beam = replace(beam, points=beam.points + (np.linalg.pinv(rows, 1e-3) @ missed)[..., 0])
    return beam


def field_points(beam: Beam, half_size: Floats) -> Floats:
    """Points throughout what the detector sees, which is where a reconstruction needs the geometry."""
    middle = triangulated(beam, np.zeros((len(beam.pose), 1, beam.DIMENSIONS)), beam.points.mean(axis=0))
    along = np.abs(middle.derivatives()[1][:, 0, :, -1].mean(axis=0))
    width, height = (half_size[0], 0) if beam.DIMENSIONS == 1 else (along[::-1] @ half_size, along @ half_size)
    index = np.arange(_CLOUD_POINTS) + 0.5
    # A sunflower's spiral fills a disk evenly.
    plane = 0.8 * width * np.sqrt(index / _CLOUD_POINTS) * np.exp(2.39996j * index)
    cloud = np.column_stack([plane.real, plane.imag, 0.7 * height * (2 * (index * 0.7549 % 1) - 1)])
    return middle.points + cloud[:, : beam.DIMENSIONS + 1]


def blur(beam: Beam, other: Beam, points: Floats) -> Floats:
    """If `other` is right: per view, by how much the beam's rays through the points' shadows miss each other."""
    shadows = replace(other, points=points).project()
    return np.sqrt(np.mean(np.sum((shadows - triangulated(beam, shadows, points).project()) ** 2, axis=2), axis=1))
