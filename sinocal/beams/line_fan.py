"""A fan beam whose source moves on a line, with markers on bars. Pose: source, shift."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sinocal.beams.beam import Beam, Pose, Statement, Uncertainty, per_view
from sinocal.model import Convention, Detector, Freedom, Options, Record
from sinocal.support.arrays import Floats, Ints, Mask, spread_indices

# Below this tilt, a wrong first source changes the sources' scale by under a thousandth.
_TELLING_TILT_DEG = 0.3


def project_fan(points: Floats, distance: float, source: ArrayLike, shift: ArrayLike = 0.0) -> Floats:
    """u = (x2·D − x1·λ)/(D − x1) + s, with the detector on x1 = 0 and the source at (D, λ)."""
    x1, x2 = points[:, 0], points[:, 1]
    return (x2 * distance - x1 * per_view(source)) / (distance - x1) + per_view(shift)


def fan_stretch(points: Floats, distance: float, source: ArrayLike, slant: float = 0.0) -> Floats:
    """A small disk's shadow over its true size: its magnification, widened where the ray is oblique.

    A shear of the frame hides a common slope of all rays, which `slant` gives back.
    """
    depth = distance - points[:, 0]
    return distance / depth * np.hypot(1.0, (points[:, 1] - per_view(source)) / depth + slant)


@dataclass(frozen=True, eq=False)
class LineFan(Beam):
    """Marker j sits at `offset[j]` along its `bar[j]`.

    A row of `bars` is the (x1, x2) of offset 0, and the tilt from parallel to the detector. The `anchor`
    view keeps its pose, and `slant` is the slope that the true rays have beyond this frame's.
    """

    POSE = (Freedom.SOURCE, Freedom.SHIFT)
    NAME = "fan"
    TURNS = False
    STEPPED = ("source", "source", "source_std")
    RIG_KEYS = ("distance", "first_source", "bar")
    ASTRA = "fanflat_vec"
    POINT_SOURCE = True

    distance: float
    bar: Ints
    offset: Floats
    bars: Floats
    first_source: float = 0.0
    slant: float = 0.0

    def on_bars(self, **changes: Any) -> Self:
        """The beam with these fields changed, and its points put on its bars."""
        new = replace(self, **changes)
        along = np.column_stack([np.sin(new.bars[new.bar, 2]), np.cos(new.bars[new.bar, 2])])
        return replace(new, points=new.bars[new.bar, :2] + new.offset[:, None] * along)

    def project(self) -> Floats:
        return project_fan(self.points, self.distance, *self.pose.T)[..., None]

    def matrices(self) -> Floats:
        (source, shift), rows = self.pose.T / self.distance, np.zeros((len(self.pose), 2, 3))
        rows[:, 0] = np.column_stack(np.broadcast_arrays(-source - shift, 1, self.pose[:, Pose.SHIFT]))
        rows[:, 1] = -1 / self.distance, 0, 1
        return rows

    def derivatives(self) -> tuple[Floats, Floats]:
        (x1, x2), depth = self.points.T, self.distance - self.points[:, 0]
        by_pose, by_point = np.ones((2, len(self.pose), len(x1), 1, 2))
        by_pose[..., 0, Pose.STEPPED] = -x1 / depth
        by_point[..., 0, 0] = self.distance * (x2 - self.pose[:, [Pose.STEPPED]]) / depth**2
        by_point[..., 0, 1] = self.distance / depth
        return by_pose, by_point

    def stretch(self) -> Floats:
        return fan_stretch(self.points, self.distance, self.pose[:, Pose.STEPPED], self.slant)

    def leverage(self) -> float:
        return float(np.ptp(self.points[:, 0] / (self.distance - self.points[:, 0]))) / 2

    def poses_through(self, first: Floats, gap: Floats) -> Floats:
        j, k = np.nonzero(self.bar[:, None] != self.bar)
        base, moved = self.with_pose(np.array([[0.0, 0.0], [1.0, 0.0]])).project()[..., 0]
        rate = moved - base
        source = (gap - base[k] + base[j]) / (rate[k] - rate[j] + 1e-12)
        return np.stack([source, first - base[j] - rate[j] * source], axis=-1)

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        return self.on_bars(pose=self.pose + pose_step, bars=self.bars + shared_step.reshape(-1, 3))

    def chain(self) -> Floats:
        chain = np.zeros((len(self.bar), 2, len(self.bars), 3))
        marker, tilt = np.arange(len(self.bar)), self.bars[self.bar, 2]
        chain[marker, 0, self.bar, 0] = chain[marker, 1, self.bar, 1] = 1
        chain[marker, :, self.bar, 2] = self.offset[:, None] * np.column_stack([np.cos(tilt), -np.sin(tilt)])
        chain[..., 2] *= Freedom.TILT in self.free
        return chain.reshape(2 * len(marker), -1)

    def sized(self, radius: Floats) -> Self:
        """The widths show the rays' common slope, which no centre does."""
        whole = np.flatnonzero(np.isfinite(radius).all(axis=1))
        if not len(whole):
            return self
        views = whole[spread_indices(len(whole), 100)]
        sample = self.with_pose(self.pose[views])

        def unexplained(slant: float) -> float:
            own = np.log(radius[views] / replace(sample, slant=slant).stretch())
            return float(np.mean(np.abs(own - np.median(own, axis=0))) * (1 + 0.05 * slant**2))

        return replace(self, slant=min(np.linspace(-1.2, 1.2, 97).tolist(), key=unexplained))

    def with_freedoms(self, free: Freedom, views: Mask) -> Self:
        """A shear changes a tilted bar, so the fit depends on the frame."""
        return self.on_bars(bars=self.bars * [1, 1, Freedom.TILT in free], free=free).framed(views, None)

    def gauge(self, turn: bool = True) -> Floats:
        rows = np.zeros((2, len(self.bars), 3))
        rows[0, :, 1], rows[1, :, 1] = 1, self.bars[:, 0] / self.distance
        return rows.reshape(2, -1)[: 2 if self.anchor is None else 0]

    def pose_gauge(self) -> Floats:
        return np.ones((len(self.pose), 1, 1))

    def framed(self, ok: Mask, nominal: Floats | None) -> Self:
        """Sheared so that the first ok view has no shift, and the source 0; `first_source` applies to view 0 only."""
        view = int(np.argmax(ok))
        step = np.array([0.0 if view else self.first_source, 0.0]) - self.pose[view]
        shear = (step[0] + step[1]) / self.distance
        x1, _, tilt = self.bars.T
        bars = self.bars + np.column_stack([0 * x1, shear * x1 - step[1], -shear * np.sin(tilt) ** 2])
        return self.on_bars(pose=self.pose + step, bars=bars, anchor=view, slant=float(self.slant + shear))

    def stated(self, ok: Mask, uncertainty: Uncertainty, detector: Detector, options: Options) -> Statement:
        rig, tilts, first = options.rig, np.degrees(self.bars[:, 2]), self.anchor
        known = rig.first_source is not None and first == 0
        note = Convention(
            "The scan cannot tell a shear of the object from an offset of all sources. "
            f"View {first} is given no shift, and "
            + (f"the rig's first source, {rig.first_source:g} {rig.unit}." if known else "the source position 0.")
        )
        warnings = []
        if rig.first_source is not None and not known:
            warnings.append(
                f"View 0 has no solution, so the rig's first_source could not be used: sources count from view {first}."
            )
        if not known and np.abs(tilts).max() > _TELLING_TILT_DEG:
            warnings.append(
                f"The bars are tilted by up to {np.abs(tilts).max():.1f}°, so the sources' scale depends on where the "
                f"source really stood in view {first}. If that was not opposite the detector's middle, give "
                "first_source in the rig file."
            )
        fields = {
            "source": self.pose[:, Pose.STEPPED] * rig.pixel_size,
            "source_std": uncertainty.std[:, Pose.STEPPED] * rig.pixel_size,
            "distance": rig.distance,
            "ray_slant": self.slant,
            "bar_tilt_deg": tuple(tilts.tolist()),
        }
        return Statement(self, fields, [note], warnings)

    @classmethod
    def of(cls, calibration: Record) -> Self:
        pixel, count = calibration.detector.pixel_size, len(calibration.markers)
        pose = np.column_stack([np.asarray(calibration.source) / pixel, calibration.shift_px])
        # Each marker is a bar of its own.
        points, distance = calibration.markers.position / pixel, (calibration.distance or np.nan) / pixel
        bars = np.pad(points, ((0, 0), (0, 1)))
        return cls(pose, points, distance, np.arange(count), np.zeros(count), bars, slant=calibration.ray_slant or 0.0)

    def vectors(self, pixel: float) -> Floats:
        source, shift = self.pose.T
        return pixel * np.column_stack(np.broadcast_arrays(self.distance, source, 0, -shift, 0, 1))
