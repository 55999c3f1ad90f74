"""What a scan is to be like. Lengths are in px at the sample, and a fault of strength 0 is absent."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    # The detector. A sinogram has one row. `aspect` is a pixel's height over its width.
    columns: int
    rows: int
    aspect: float = 1.0

    # The trajectory, as in `paths`. `progress` is how far along it each view lies, from 0 to 1.
    path: Callable
    progress: np.ndarray
    first_deg: float = 0.0
    arc_deg: float = 360.0
    pitch_deg: float = 0.0
    swing_deg: float = 0.0
    climb_px: float = 0.0

    # From the source to the origin. The sign is the source's side, and None makes the beam parallel.
    distance_px: float | None = None
    magnification: float = 2.0

    # How the detector is mounted: along its columns and rows, turned in its plane, and turned out of it.
    offset_px: tuple[float, float] = (0.0, 0.0)
    tilt_deg: float = 0.0
    slant_deg: float = 0.0

    # What differs from view to view, as standard deviations. Jitter is the sample's, across and along x3.
    play_deg: float = 0.0
    jitter_px: tuple[float, float] = (0.0, 0.0)
    rocking_deg: float = 0.0
    detector_jitter_px: float = 0.0
    # How far the focal spot gets as the tube warms.
    spot_drift_px: float = 0.0

    # The sample and the balls' layout, as in `objects`. `fill` is the sample's width over the detector's.
    sample: Callable
    fill: float = 0.7
    middle_px: tuple[float, float, float] = (0.0, 0.0, 0.0)
    attenuation: float = 1.1
    layout: Callable | None = None
    balls: int = 0
    ball_radius_px: float = 3.0
    ball_attenuation: float = 0.9

    # The beam and the detector's response.
    photons: float = 10000.0
    hardening: float = 0.0
    blur_px: float = 0.0

    @property
    def views(self):
        return len(self.progress)

    @property
    def point_source(self):
        return self.distance_px is not None

    @property
    def radius_px(self):
        return self.fill * self.columns / 2

    @property
    def half_height_px(self):
        """Of what one view sees at the axis; 0 for a sinogram."""
        return self.rows * self.aspect / 2 * (self.rows > 1)
