"""Shadows that are no blurred disks: smeared, oval, with fringes, or opaque."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.detection.noise import weigh
from sinocal.detection.shadows import learn_marker_model
from sinocal.model.shadow import smeared
from trials.honesty import score
from trials.rough import rough_scene
from trials.scenes import disk, free_scene


@pytest.mark.parametrize("tail", [3.0, -3.0])
def test_a_smear_keeps_the_light_and_moves_it_by_its_length(tail):
    place = np.arange(-60, 61)
    line = smeared(1.0 * (place == 0), tail)
    assert (line.sum(), line @ place, line[60]) == pytest.approx((1, tail, 0.25), abs=1e-3)


@pytest.mark.parametrize(("tail", "side"), [(0, 1), (4, 1), (8, -1)])
def test_the_smear_and_the_disk_under_it_are_learnt(tail, side):
    scene = free_scene(1, 8000, columns=500, views=48, count=5, radius=6)
    markers = tuple(disk(marker.centre, 6, 1.0) for marker in scene.markers)
    scan = simulate_scene(replace(scene, markers=markers, optics=replace(scene.optics, tail_px=tail)), 1).scan
    shapes = learn_marker_model(weigh(-np.log(scan[:, ::side]))).shapes
    # Half a pixel of the tail passes for a shift.
    assert shapes.tail == pytest.approx(side * max(tail - 0.5, 0), rel=0.1)
    assert np.median(shapes.radius) == pytest.approx(6, rel=0.06)
    assert np.median(shapes.height) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("layout", "faults", "seed", "strength", "angle"),
    [
        ("free", ["tails"], 6, 1.24, 0.04),
        ("cross", ["oval"], 4, 0.93, 0.02),
        ("cross", ["oval"], 5, 0.93, 0.03),
        ("free", ["fringes", "grains"], 1, 0.7, 0.06),
        ("free", ["opaque"], 4, 0.8, 0.01),
    ],
)
def test_nearly_all_views_are_kept_and_right(layout, faults, seed, strength, angle):
    simulation = simulate_scene(rough_scene(layout, faults, seed, strength), seed)
    got = score(sinocal.calibrate(simulation.scan), simulation.truth)
    assert got.share >= 0.98
    assert got.angle_deg < angle
    assert got.angles_covered
