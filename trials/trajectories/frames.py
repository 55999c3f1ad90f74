"""The frame and the unit in which an owner writes a geometry down."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from trials.trajectories.motion import moved


@dataclass(frozen=True, eq=False)
class Frame:
    """A place x in px at the sample is `unit * (x @ turn + shift)` here."""

    unit: float = 1.0
    turn: np.ndarray = field(default_factory=lambda: np.eye(3))
    shift: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def places(self, places):
        return self.unit * (places @ self.turn + self.shift)

    def rows(self, plan, vectors):
        """Twelve numbers a view, or six for a sinogram."""
        vectors = moved(vectors, plan.point_source, self.turn, self.shift, self.unit)
        return (vectors if plan.rows > 1 else vectors[:, :3, :2]).reshape(plan.views, -1)


def any_frame(random, plan):
    """A frame, and words for it. A sinogram stays in the plane x3 = 0."""
    unit, turn, shift, words = 1.0, np.eye(3), np.zeros(3), []
    if random.random() < 0.7:
        unit = 10 ** random.uniform(-5, 2)
        words.append("another unit")
    if random.random() < 0.25:
        if plan.rows == 1:
            turn = Rotation.from_euler("z", random.uniform(0, 2 * np.pi)).as_matrix()
        elif random.random() < 0.6:
            turn = np.roll(turn, random.integers(1, 3), axis=1)
        else:
            turn = Rotation.from_quat(random.normal(size=4)).as_matrix()
        words.append("turned frame")
    if random.random() < 0.2:
        shift = plan.columns * random.choice([0.2, 2.0]) * random.uniform(-1, 1, 3) * [1, 1, plan.rows > 1]
        words.append("moved origin")
    if random.random() < 0.15:
        turn = turn * [-1, 1, 1]
        words.append("mirrored frame")
    return Frame(unit, turn, shift), words
