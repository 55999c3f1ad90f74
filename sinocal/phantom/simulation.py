"""A rendered scan with its truth."""

from dataclasses import dataclass, field

import numpy as np

from sinocal.calibration import Calibration
from sinocal.phantom.render import draw_truth, render
from sinocal.phantom.scene import Scene
from sinocal.rig import FanRig, ParallelRig, Rig
from sinocal.scan import Stored


@dataclass(frozen=True, eq=False)
class Simulation:
    """`scan` holds the stored values, `truth` the geometry they were rendered with, and `rig` the markers' rig."""

    scan: Stored = field(repr=False)
    truth: Calibration
    rig: Rig


def simulate_scene(scene: Scene, seed: int) -> Simulation:
    """Draw the motion, then the noise. The same seed gives the same motion whatever the bodies and the dose."""
    random = np.random.default_rng(seed)
    truth = draw_truth(scene, random)
    views = render(scene, truth, random)
    first = next(views)
    scan = np.empty((truth.views, *first.shape), first.dtype)
    scan[0] = first
    for index, view in enumerate(views, 1):
        scan[index] = view
    pixel = scene.detector.pixel_size
    rig: Rig = ParallelRig("cross" if truth.layout == "cross" else "free", scene.unit, pixel)
    if scene.distance is not None and truth.source is not None:
        rig = FanRig(scene.distance, scene.bars, scene.unit, pixel, float(truth.source[0] + truth.shift_px[0] * pixel))
    return Simulation(scan[:, 0] if scene.detector.rows == 1 else scan, truth, rig)
