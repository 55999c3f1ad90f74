"""A cone beam's slice, and its views on an ideal circle."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.model import Detector
from sinocal.phantom.scene import Body, Motion, PointSource, Scene
from trials.scenes import cone_scene, steady


@pytest.mark.parametrize("rows", [1, 24])
@pytest.mark.parametrize(
    ("span", "offset", "side"), [(358, 3, 1), (358, 3, -1), (225, -2, 1), (225, -2, -1), (358, 40, 1)]
)
def test_a_slice_has_the_right_densities_in_the_right_places(rows, span, offset, side):
    size = 2 + (rows > 1)
    bodies = Body((0, 0, 0)[:size], (25, 25, 90)[:size], 0.02), Body((12, -6, 0)[:size], (5, 5, 90)[:size], 0.02)
    motion = Motion(180, 10, 10 + span, "stepped", 0.2, 2, 1, offset, 2 * (rows > 1), breathing=0.002)
    source = PointSource(300, 150, (offset + 4, 2))
    simulation = simulate_scene(Scene(Detector(128, rows), motion, bodies, (), geometry="cone", source=source), 0)
    truth, scan = simulation.truth, simulation.scan
    if side < 0:
        # The same views, from the mirror image of the object.
        truth = replace(truth, source_side=-1.0, angle_deg=-truth.angle_deg)
    values = sinocal.reconstruct(scan, truth, values="attenuation")
    x = (np.arange(len(values)) - (len(values) - 1) / 2) / 2
    inner, spot = np.hypot(x, x[:, None]), np.hypot(x - 12, -x[:, None] + 6 * side)
    assert values[(inner < 23) & (spot > 7)] == pytest.approx(0.02, abs=0.0015)
    assert values[spot < 4] == pytest.approx(0.04, abs=0.0015)
    assert abs(values[(inner > 27) & (inner < 29)].mean()) < 0.0005


@pytest.mark.parametrize("flat", [False, True])
def test_aligned_views_follow_the_geometry_that_is_stated(flat, tmp_path):
    scene = cone_scene(1, widths=2.5, flat=flat)
    scene = replace(scene, motion=replace(steady(scene).motion, jitter_px=3))
    scan = simulate_scene(scene, 1).scan
    found = sinocal.calibrate(scan)
    aligned = np.array(sinocal.align(scan, found, out=tmp_path))
    stated, centres = sinocal.load(tmp_path / "aligned.json"), sinocal.calibrate(aligned, beam="cone").centres
    assert np.loadtxt(tmp_path / "angles.txt") == pytest.approx(found.aligned().angle_deg)
    for place, seen in zip(stated.project(), (centres.column, centres.row)[: 2 - flat], strict=False):
        assert np.abs(place[centres.view] - seen[:, None]).min(axis=1).mean() < 0.08
    erased = sinocal.align(scan, found, erase_markers=True)
    assert np.abs(np.diff(erased, 2)).max(axis=-1).mean() < np.abs(np.diff(aligned, 2)).max(axis=-1).mean()


def test_a_source_that_leaves_its_circle_is_announced():
    scene = cone_scene(1, views=30)
    simulation = simulate_scene(replace(scene, motion=replace(scene.motion, breathing=0.02)), 1)
    with pytest.warns(sinocal.SinocalWarning, match="leaves its circle"):
        sinocal.align(simulation.scan, simulation.truth)


@pytest.mark.parametrize(("span", "offset"), [(358, 4), (235, 4), (358, 40)])
def test_truncation_leaves_no_bright_rim(span, offset):
    motion, body = Motion(180, 0, span, axis_offset_px=offset), Body((0.0, 0.0), (70.0, 70.0), 0.005)
    scene = Scene(Detector(128), motion, (body,), (), geometry="cone", source=PointSource(300, 150, (offset, 0)))
    simulation = simulate_scene(scene, 0)
    values = sinocal.reconstruct(simulation.scan, simulation.truth, values="attenuation")
    # Off the middle, the slice reaches a pixel beyond the detector's edge.
    rim = 7 if len(values) > 128 else 6
    assert values[len(values) // 2, rim:-rim] == pytest.approx(0.005, rel=0.3)
