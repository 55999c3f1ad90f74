"""What a scan is to be like. Lengths are in px at the axis, and a fault of strength 0 is absent."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    # The detector's pixels across and along the axis. A sinogram has a height of 1.
    width: int
    height: int = 1

    # What the owner says. `told_distance` is a share of the true one, or None if it is withheld.
    angles_deg: np.ndarray
    steady: bool = False
    told_distance: float | None = 1.0

    # The stage's true step over the stated one, and each angle's scatter.
    step_scale: float = 1.0
    play_deg: float = 0.0

    # The source. The distance's sign is its side, and None makes the beam parallel.
    distance_px: float | None = None
    magnification: float = 2.0
    spot_drift_px: float = 0.0

    # Where the axis and the source's plane meet the detector, from its middle, and how axis and detector lean.
    centre_px: float = 0.0
    source_row_px: float = 0.0
    tilt_deg: float = 0.0
    pitch_deg: float = 0.0
    slant_deg: float = 0.0

    # The sample's rigid motion. Jitter is a standard deviation, across and along the axis.
    jitter_px: tuple[float, float] = (0.0, 0.0)
    drift_px: float = 0.0
    wobble_deg: float = 0.0
    rise_px: float = 0.0

    # The sample, as in `samples`. `fill` is its width over the detector's, `off_axis` a share of its radius.
    sample: Callable
    fill: float = 0.72
    off_axis: float = 0.08
    attenuation: float = 1.1
    shrinkage: float = 0.0
    loose_px: float = 0.0
    self_absorption: float = 0.0

    # The beam. `signal` is "transmission", "emission" or "phase"; the last two come as line integrals.
    signal: str = "transmission"
    photons: float = 10000.0
    hardening: float = 0.0
    scatter: float = 0.0
    fringes: float = 0.0
    flux_drift: float = 0.0
    profile: float = 0.0
    moving_profile: float = 0.0
    ramps: float = 0.0

    # The detector.
    gain: float = 0.0
    dead_lines: int = 0
    blur_px: float = 0.0
    lag: float = 0.0
    distortion_px: float = 0.0

    @property
    def views(self):
        return len(self.angles_deg)

    @property
    def sideways(self):
        """Whether the axis runs along the detector's rows."""
        return bool(abs(self.tilt_deg) > 45)

    @property
    def frame(self):
        """Rows and columns."""
        return (self.width, self.height) if self.sideways else (self.height, self.width)


def steps(arc_deg, views, first_deg=0.0):
    """Equal steps that stop one short of the arc's end."""
    return first_deg + arc_deg * np.arange(views) / views


def either_way(random, low, high):
    """A size between the limits, with a random sign."""
    return float(random.uniform(low, high) * random.choice([-1, 1]))
