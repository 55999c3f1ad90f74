"""The unknowns of each geometry, in pixels and radians, with the forward model's derivatives.

A model's `pose` is (views, P): the angle or source first, then the shift. Shadows are (views, markers, D),
measured from the detector's middle, with D = 1 on a line and 2 on a plane.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sinocal.arrays import Floats, Ints, wrapped
from sinocal.geometry import fan_stretch, project_fan, project_parallel, project_parallel_3d
from sinocal.solvers.gauge import AngleFrame


@dataclass(frozen=True, eq=False)
class Model(ABC):
    """Every view's pose, and the markers' `points` (markers, K) that all views share."""

    pose: Floats
    points: Floats

    def with_pose(self, pose: Floats) -> Self:
        """The same markers in other views."""
        return replace(self, pose=pose)

    @abstractmethod
    def project(self) -> Floats:
        """The shadows' centres."""

    @abstractmethod
    def derivatives(self) -> tuple[Floats, Floats]:
        """The shadows by the pose and then G parameters of the whole scan (…, P + G), and by their point (…, K)."""

    @abstractmethod
    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        """The model after a step."""

    @abstractmethod
    def gauge(self, turn: bool) -> Floats:
        """As rows, the shared steps that no data can see. With `turn`, a rotation is among them."""

    @abstractmethod
    def pose_freedoms(self) -> list[tuple[list[int], Floats]]:
        """What the gauge does to the poses: some of their columns, and a basis (views, columns, n) for those."""

    def held_view(self) -> int | None:
        """The view whose pose is fixed by convention, if there is one."""
        return None

    def chain(self) -> Floats | None:
        """The points' coordinates by the shared parameters, unless they are those parameters themselves."""
        return None

    def stretch(self) -> Floats:
        """Each shadow's size over its marker's, as (views, markers)."""
        return np.ones((len(self.pose), len(self.points)))

    def leverage(self) -> float:
        """How far, at most, a shadow moves against the others per unit of angle or source."""
        return float(np.linalg.norm(self.points[:, :2] - self.points[:, :2].mean(axis=0), axis=1).max())

    def apart(self, first: Floats, second: Floats) -> Floats:
        """The signed difference of two angles or sources."""
        return wrapped(first - second)


def _ones(views: int) -> Floats:
    return np.ones((views, 1, 1))


@dataclass(frozen=True, eq=False)
class Parallel(Model):
    """Pose: angle, shift."""

    def project(self) -> Floats:
        return project_parallel(self.points, *self.pose.T)[..., None]

    def derivatives(self) -> tuple[Floats, Floats]:
        angle = self.pose[:, 0]
        by_pose = np.ones((len(angle), len(self.points), 1, 2))
        by_pose[..., 0, 0] = project_parallel(self.points, angle + np.pi / 2)
        return by_pose, np.broadcast_to(project_parallel(np.eye(2), angle)[:, None, None], by_pose.shape)

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        return replace(self, pose=self.pose + pose_step, points=self.points + shared_step.reshape(-1, 2))

    def gauge(self, turn: bool) -> Floats:
        slides = np.tile(np.eye(2), len(self.points))
        return np.vstack([slides, (self.points[:, ::-1] * [-1, 1]).ravel()]) if turn else slides

    def pose_freedoms(self) -> list[tuple[list[int], Floats]]:
        return [([0], _ones(len(self.pose))), ([1], project_parallel(np.eye(2), self.pose[:, 0])[:, None])]

    def framed(self, frame: AngleFrame) -> Self:
        """The same shadows, in another frame of angles."""
        return replace(self, pose=np.column_stack([frame.angle, self.pose[:, 1]]), points=frame.move(self.points))


@dataclass(frozen=True, eq=False)
class Spatial(Model):
    """Pose: angle, shift, vertical shift, rotation, log magnification. The last two move only if fitted."""

    tilt: float = 0.0
    pitch: float = 0.0
    fit_rotation: bool = False
    fit_magnification: bool = False

    def _project(self, points: Floats, shifted: bool = False, turn: float = 0.0) -> Floats:
        angle, shift, vertical, rotation, log_scale = self.pose.T
        shifts = (shift, vertical) if shifted else (0.0, 0.0)
        places = project_parallel_3d(
            points, angle + turn, *shifts, tilt=self.tilt + rotation, pitch=self.pitch, magnification=np.exp(log_scale)
        )
        return np.stack(places, axis=2)

    def project(self) -> Floats:
        return self._project(self.points, shifted=True)

    def derivatives(self) -> tuple[Floats, Floats]:
        place = self._project(self.points)
        by_view = np.zeros((*place.shape, 7))
        by_view[..., 0] = self._project(self.points * [1, 1, 0], turn=np.pi / 2)
        by_view[..., 0, 1] = by_view[..., 1, 2] = 1
        by_view[..., 3 if self.fit_rotation else 5] = place[..., ::-1] * [1, -1]
        if self.fit_magnification:
            by_view[..., 4] = place
        if not self.fit_rotation:
            tilt = self.tilt + self.pose[:, 3]
            depth = project_parallel(self.points, self.pose[:, 0] + np.pi / 2)
            rise = (depth * np.cos(self.pitch) - self.points[:, 2] * np.sin(self.pitch)) * np.exp(self.pose[:, 4:])
            by_view[..., 6] = rise[..., None] * np.column_stack([np.sin(tilt), np.cos(tilt)])[:, None]
        by_point = self._project(np.eye(3)).transpose(0, 2, 1)[:, None]
        return by_view, np.broadcast_to(by_point, (*place.shape, 3))

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        tilt, pitch = shared_step[-2:].tolist()
        points = self.points + shared_step[:-2].reshape(-1, 3)
        return replace(self, pose=self.pose + pose_step, points=points, tilt=self.tilt + tilt, pitch=self.pitch + pitch)

    def gauge(self, turn: bool) -> Floats:
        rows = list(np.tile(np.eye(3), len(self.points)))
        rows += [(self.points[:, [1, 0, 2]] * [-1, 1, 0]).ravel()] if turn else []
        rows += [self.points.ravel()] if self.fit_magnification else []
        return np.pad(rows, ((0, 0), (0, 2)))

    def pose_freedoms(self) -> list[tuple[list[int], Floats]]:
        return [([0], _ones(len(self.pose))), ([1, 2], self._project(np.eye(3)).transpose(0, 2, 1))]

    def stretch(self) -> Floats:
        return super().stretch() * np.exp(self.pose[:, 4:])

    def framed(self, frame: AngleFrame) -> Self:
        """The same shadows, in another frame of angles."""
        pose = np.column_stack([frame.angle, self.pose[:, 1:]])
        return replace(self, pose=pose, points=frame.move(self.points), pitch=frame.mirror * self.pitch)


@dataclass(frozen=True, eq=False)
class Fan(Model):
    """Pose: source, shift. Marker j sits at `offset[j]` along its `bar[j]`.

    A row of `bars` is the (x1, x2) of offset 0, and the tilt from parallel to the detector. The `anchor`
    view keeps its pose, and `slant` is the slope that the true rays have beyond this frame's.
    """

    distance: float
    bar: Ints
    offset: Floats
    bars: Floats
    anchor: int | None = None
    slant: float = 0.0

    def on_bars(self, **changes: Any) -> Self:
        """The model with these fields changed, and its points put on its bars."""
        new = replace(self, **changes)
        tilt = new.bars[new.bar, 2]
        return replace(
            new, points=new.bars[new.bar, :2] + new.offset[:, None] * np.column_stack([np.sin(tilt), np.cos(tilt)])
        )

    def with_pose(self, pose: Floats) -> Self:
        return replace(self, pose=pose, anchor=None)

    def held_view(self) -> int | None:
        return self.anchor

    def project(self) -> Floats:
        return project_fan(self.points, self.distance, *self.pose.T)[..., None]

    def derivatives(self) -> tuple[Floats, Floats]:
        (x1, x2), depth = self.points.T, self.distance - self.points[:, 0]
        by_pose, by_point = np.ones((2, len(self.pose), len(x1), 1, 2))
        by_pose[..., 0, 0] = -x1 / depth
        by_point[..., 0, 0] = self.distance * (x2 - self.pose[:, :1]) / depth**2
        by_point[..., 0, 1] = self.distance / depth
        return by_pose, by_point

    def chain(self) -> Floats:
        chain = np.zeros((len(self.bar), 2, len(self.bars), 3))
        marker, tilt = np.arange(len(self.bar)), self.bars[self.bar, 2]
        chain[marker, 0, self.bar, 0] = chain[marker, 1, self.bar, 1] = 1
        chain[marker, :, self.bar, 2] = self.offset[:, None] * np.column_stack([np.cos(tilt), -np.sin(tilt)])
        return chain.reshape(2 * len(marker), -1)

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        return self.on_bars(pose=self.pose + pose_step, bars=self.bars + shared_step.reshape(-1, 3))

    def gauge(self, turn: bool) -> Floats:
        rows = np.zeros((2, len(self.bars), 3))
        rows[0, :, 1], rows[1, :, 1] = 1, self.bars[:, 0] / self.distance
        return rows.reshape(2, -1)[: 2 if self.anchor is None else 0]

    def pose_freedoms(self) -> list[tuple[list[int], Floats]]:
        return [([0], _ones(len(self.pose))), ([1], _ones(len(self.pose)))]

    def stretch(self) -> Floats:
        return fan_stretch(self.points, self.distance, self.pose[:, 0], self.slant)

    def leverage(self) -> float:
        return float(np.ptp(self.points[:, 0] / (self.distance - self.points[:, 0]))) / 2

    def apart(self, first: Floats, second: Floats) -> Floats:
        return first - second

    def anchored(self, view: int, source: float) -> Self:
        """Sheared so that `view` has this source and no shift, and keeps them. With tilted bars, refit afterwards."""
        step = np.array([source, 0.0]) - self.pose[view]
        shear = (step[0] + step[1]) / self.distance
        x1, _, tilt = self.bars.T
        bars = self.bars + np.column_stack([0 * x1, shear * x1 - step[1], -shear * np.sin(tilt) ** 2])
        return self.on_bars(pose=self.pose + step, bars=bars, anchor=view, slant=float(self.slant + shear))
