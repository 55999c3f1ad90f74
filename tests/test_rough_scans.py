"""Scans that break the model are right, or say so. `make honesty` runs the whole sweep."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.honesty import score, swept
from trials.rough import rough_scene
from trials.scenes import disk, free_scene
from trials.scoring import angle_errors, assert_accurate


def rough(layout, faults, seed, strength=0.8):
    return simulate_scene(rough_scene(layout, faults, seed, strength), seed)


# Without markers, or with a free layout whose views are out of order and whose angles are not given.
MAY_BE_REFUSED = {1, 3, 4, 8, 15, 18}


@pytest.mark.parametrize("seed", range(20))
def test_a_part_of_the_sweep(seed):
    outcome = swept(seed)[1]
    assert outcome != "wrong"
    assert outcome != "refused" or seed in MAY_BE_REFUSED


@pytest.mark.parametrize(
    ("layout", "faults", "seed", "angle", "blur"),
    [
        ("free", ["grains"], 2, 0.06, 0.15),
        ("cross", ["grains"], 4, 0.06, 0.15),
        ("free", ["fringes"], 3, 0.06, 0.15),
        ("cross", ["fringes"], 3, 0.06, 0.15),
        ("free", ["fringes", "grains"], 4, 0.06, 0.15),
        ("free", ["opaque"], 3, 0.06, 0.15),
        ("cross", ["oval"], 0, 0.1, 0.25),
        ("free", ["tails"], 4, 0.06, np.inf),
        ("sizes", [], 1, 0.06, 0.15),
        ("balls", ["grains"], 2, 0.15, 0.3),
        ("balls", ["fringes"], 2, 0.06, 0.15),
        ("large", [], 4, 0.06, 0.15),
    ],
)
def test_markers_that_the_eye_finds(layout, faults, seed, angle, blur):
    simulation = rough(layout, faults, seed)
    found = sinocal.calibrate(simulation.scan)
    got = score(found, simulation.truth)
    assert len(found.markers) == len(simulation.truth.markers)
    assert got.share >= 0.95
    assert got.angle_deg < angle
    assert got.blur_px < blur
    assert got.angles_covered


@pytest.mark.parametrize(("fault", "cause"), [("rocking", "rocks"), ("breathing", "magnification")])
def test_a_small_misfit_widens_the_error_bars_and_is_named(fault, cause):
    simulation = rough("balls", [fault], 1, 0.6)
    found = sinocal.calibrate(simulation.scan)
    assert any(cause in warning and "widened" in warning for warning in found.warnings)
    assert score(found, simulation.truth).honest


def test_a_column_of_balls_cannot_fix_the_pitch():
    simulation = rough("column", [], 0)
    found = sinocal.calibrate(simulation.scan, angles=simulation.truth.angle_deg, fix_angles=True)
    assert found.axis_pitch_deg == 0
    assert any("pitch" in note and "held" in note for note in found.notes)
    assert score(found, simulation.truth).honest


@pytest.mark.parametrize("seed", range(2))
def test_a_tilt_series_out_of_order_is_right_with_and_without_its_angles(seed):
    scene = rough_scene("beads", [], seed)
    simulation = simulate_scene(replace(scene, motion=replace(scene.motion, order="dose-symmetric")), seed)
    assert_accurate(sinocal.calibrate(simulation.scan), simulation.truth, 0.1, 0.1, share=0.8)
    found = sinocal.calibrate(simulation.scan, angles=simulation.truth.angle_deg)
    assert_accurate(found, simulation.truth, 0.1, 0.1, share=0.9)


def test_a_refusal_says_and_shows_what_was_seen(command, tmp_path):
    scene = free_scene(1, views=100, count=5, radius=5)
    scan = simulate_scene(replace(scene, motion=replace(scene.motion, order="random")), 1).scan
    tifffile.imwrite(tmp_path / "scan.tif", scan)
    status, _, errors = command("calibrate", tmp_path / "scan.tif", "--rig", "free", "--out", tmp_path / "out")
    assert status == 3
    assert all(words in errors for words in ("candidates of radius", "--angles", "markers.png"))
    assert [path.name for path in (tmp_path / "out").glob("[!.]*")] == ["markers.png"]


@pytest.mark.parametrize("radius", [3, 14])
def test_the_radius_picks_the_markers(radius):
    small, large = (free_scene(seed, columns=900, views=150, count=4, radius=1) for seed in (3, 6))
    markers = [disk(m.centre, 3, 0.6) for m in small.markers] + [disk(m.centre, 14, 0.6) for m in large.markers]
    simulation = simulate_scene(replace(small, markers=tuple(markers)), 0)
    found = sinocal.calibrate(simulation.scan, radius=radius)
    assert found.markers.radius == pytest.approx([radius] * 4, rel=0.1)
    assert_accurate(found, simulation.truth, 0.15, 0.3, share=0.9, worst=3)


@pytest.mark.parametrize(
    ("layout", "fault"), [("free", "fringes"), ("cross", "oval"), ("free", "opaque"), ("balls", "fringes")]
)
@pytest.mark.filterwarnings("ignore::sinocal.SinocalWarning")
def test_the_learnt_shape_is_erased(layout, fault):
    scene = replace(rough_scene(layout, [fault], 3, 0.5), photons=20000)
    marked, bare = (simulate_scene(s, 3).scan for s in (scene, replace(scene, markers=())))
    found, flat = sinocal.calibrate(marked), np.full(marked.shape[1:], 20000.0)
    before, after, clean = (
        sinocal.align(scan, found, erase_markers=erase, flat=flat)[found.ok]
        for scan, erase in ((marked, False), (marked, True), (bare, False))
    )
    under = np.abs(before - clean) > 0.15
    assert np.median(np.abs(after - clean)[under]) < 0.12 * np.median(np.abs(before - clean)[under])


def test_four_faint_rods(reference):
    found = sinocal.calibrate(reference / "measured/four-rods/sinogram.tif", rig="free")
    assert found.ok.mean() >= 0.9
    assert angle_errors(found.angle_deg[found.ok], 0.32 * np.flatnonzero(found.ok)).std() < 1.5
    assert found.rotation_centre_px == pytest.approx(460.5, abs=1)
