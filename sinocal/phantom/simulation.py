"""A rendered scan with its truth."""

from dataclasses import replace

import numpy as np

from sinocal.beams import astra_vectors
from sinocal.model import Record, Rig, Stored
from sinocal.phantom.render import render
from sinocal.phantom.scene import Scene
from sinocal.phantom.truth import as_meant, draw_truth
from sinocal.support.arrays import Floats


def scan_of(scene: Scene, seed: int) -> tuple[Stored, Record, Rig]:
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
    source = None if truth.source is None else float(truth.source[0] + truth.shift_px[0] * pixel)
    rig = Rig(scene.geometry, truth.layout, scene.unit, pixel, scene.distance, scene.bars, source)
    if not scene.markers and not scene.distance:
        # Without markers the angles cannot be found.
        meant = draw_truth(as_meant(scene), np.random.default_rng(seed))
        rig = replace(rig, layout="none", angles_deg=tuple(np.asarray(meant.angle_deg).tolist()))
    return scan[:, 0] if scene.detector.rows == 1 else scan, truth, rig


def start_of(scene: Scene, seed: int) -> Floats | None:
    """The nominal ASTRA vectors, with the views in that seed's order. A fan's rig file stands for its start."""
    return None if scene.distance else astra_vectors(draw_truth(as_meant(scene), np.random.default_rng(seed)))
