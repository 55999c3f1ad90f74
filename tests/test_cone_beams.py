"""Point sources, steady stages and free poses, on random scenes and on measured tracks."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.io.tables.calibration_file import calibration_text
from trials.centres import centres_of
from trials.honesty import score
from trials.rough import column_scene, rough_scene
from trials.scenes import ball_scene, bead_scene, cone_scene, free_scene, steady


def assert_right(found, truth, angle=0.05, blur=0.08, distance=0.01, share=0.97):
    got = score(found, truth)
    assert found.geometry == truth.geometry
    assert got.share >= share
    assert got.angle_deg < angle
    assert got.blur_px < blur
    assert got.distortion_px < 0.3
    assert got.honest
    if truth.geometry == "cone":
        error = abs(found.source_to_detector - truth.source_to_detector)
        assert error < min(distance * truth.source_to_detector, 4 * found.source_to_detector_std)


@pytest.mark.parametrize(
    ("seed", "scene", "limits"),
    [
        (0, {"widths": 1.9}, {}),
        (1, {}, {}),
        (2, {"widths": 12}, {"distance": 0.03}),
        (3, {"span": 200}, {"distance": 0.03}),
        (4, {"offset": 0.3}, {"blur": 0.15, "share": 0.9}),
        (5, {"flat": True, "widths": 2}, {"blur": 0.12}),
        (6, {"flat": True}, {"blur": 0.12}),
        (7, {"radius": 11, "widths": 2, "size": (200, 300)}, {}),
    ],
)
def test_a_cone_is_noticed_and_solved(seed, scene, limits, tmp_path):
    simulation = simulate_scene(cone_scene(seed, **scene), seed)
    found = sinocal.calibrate(simulation.scan)
    assert_right(found, simulation.truth, **limits)
    assert any("taken as a cone" in note for note in found.notes)
    assert found.principal_column_px == pytest.approx(
        simulation.truth.principal_column_px, abs=5 * (found.principal_column_std_px or 10)
    )
    found.save(tmp_path / "calibration.json")
    assert calibration_text(sinocal.load(tmp_path)) == calibration_text(found)
    column, centres = sinocal.load(tmp_path).project()[0], found.centres
    assert np.abs(column[centres.view, centres.marker] - centres.column).mean() < 0.15


def test_eight_bits():
    simulation = simulate_scene(cone_scene(8, photons=3000), 8)
    found = sinocal.calibrate((simulation.scan * (255 / simulation.scan.max())).astype(np.uint8))
    assert_right(found, simulation.truth)


@pytest.mark.parametrize("seed", range(3))
def test_a_changing_magnification_is_no_perspective(seed):
    scene = bead_scene(seed)
    _, centres = centres_of(replace(scene, motion=replace(scene.motion, breathing=0.01)), seed, 0.2, ("marker",))
    inside = (abs(centres.column - 150) < 200) & (abs(centres.row - 150) < 200)
    assert sinocal.solve(centres.select(inside), detector=(300, 300)).geometry == "parallel"


def test_the_beam_can_be_chosen():
    truth, centres = centres_of(scene := cone_scene(2, widths=30), 2, 0.03, ("marker",))
    size = scene.detector.columns, scene.detector.rows
    found = sinocal.solve(centres, detector=size, beam="parallel")
    assert found.geometry == "parallel"
    assert "--beam cone" in " ".join(found.warnings)
    assert score(found, truth).honest
    parallel = centres_of(ball_scene(2), 2, 0.03, ("marker",))[1]
    with pytest.raises(sinocal.CalibrationError, match="--source-to-detector"):
        sinocal.solve(parallel, detector=size, beam="cone")


def test_nominal_distances_set_the_scale_and_help_where_the_data_are_weak():
    truth, centres = centres_of(scene := cone_scene(1, widths=150), 1, 0.2, ("marker",))
    far, size = 0.2 * truth.source_to_detector, (scene.detector.columns, scene.detector.rows)
    found = sinocal.solve(centres, detector=size, pixel_size=0.2, source_to_detector=far, source_to_axis=far / 4)
    assert any("served as a prior" in note for note in found.notes)
    assert found.source_to_detector == pytest.approx(far, rel=0.02)
    assert found.markers.position.std(axis=0)[2] == pytest.approx(truth.markers.position.std(axis=0)[2] / 20, rel=0.01)
    near = centres_of(cone_scene(1, widths=3), 1, 0.03, ("marker",))[1]
    assert "not the stated" in " ".join(sinocal.solve(near, detector=size, source_to_detector=5000).warnings)


@pytest.mark.parametrize(("seed", "angles"), [(0, "0:352.5"), (3, None)])
def test_a_column_of_balls_on_a_steady_stage(seed, angles):
    scene = column_scene(seed)
    simulation = simulate_scene(replace(scene, geometry="cone", source=cone_scene(seed, widths=2.4).source), seed)
    found = sinocal.calibrate(simulation.scan, steady=True, angles=angles)
    assert_right(found, simulation.truth, blur=0.05)
    assert np.ptp(found.shift_px) < 1e-6


@pytest.mark.parametrize("fix_angles", [False, True])
@pytest.mark.parametrize("scene", [free_scene(1, views=120), ball_scene(1), cone_scene(1), cone_scene(1, flat=True)])
def test_a_steady_stage(scene, fix_angles):
    simulation = simulate_scene(steady(scene), 1)
    found = sinocal.calibrate(simulation.scan, steady=True, angles=simulation.truth.angle_deg, fix_angles=fix_angles)
    assert_right(found, simulation.truth, blur=0.12)
    assert np.ptp(found.shift_px[found.ok]) < 1e-6
    centre = simulation.truth.shift_px[0] / np.cos(np.radians(found.axis_tilt_deg or 0)) + found.detector.middle_column
    assert found.rotation_centre_px == pytest.approx(centre, abs=0.03)


@pytest.mark.parametrize("scene", [free_scene(1, views=120), ball_scene(1)])
def test_a_stage_that_jitters_is_not_steady(scene):
    with pytest.raises(sinocal.CalibrationError, match="eave out --steady"):
        sinocal.calibrate(simulate_scene(scene, 1).scan, steady=True)


@pytest.mark.parametrize("faults", [["rocking"], ["rocking", "perspective"]])
def test_a_sample_that_rocks(faults):
    simulation = simulate_scene(rough_scene("balls", faults, 4, 0.85), 4)
    assert "--fit pose" in " ".join(sinocal.calibrate(simulation.scan).warnings)
    found = sinocal.calibrate(simulation.scan, fit="pose")
    assert_right(found, simulation.truth, angle=1)
    assert not found.warnings


@pytest.mark.parametrize(
    ("name", "detector", "distance", "residual"),
    [("linac", "1024x768", 3712, 0.48), ("lab-needles", "1536x1536", 4517, 0.63)],
)
def test_measured_tracks(reference, name, detector, distance, residual):
    tracks, angles = (reference / "measured" / name / file for file in ("tracks.csv", "angles.txt"))
    assert sinocal.solve(tracks, detector=detector).geometry == "cone"
    found = sinocal.solve(tracks, detector=detector, angles=angles, steady=True, fix_angles=True)
    assert found.source_to_detector == pytest.approx(distance, rel=0.05)
    assert found.residual_px < 1.1 * residual


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"beam": "fan"}, "--beam must be"),
        ({"beam": "cone", "method": "moments"}, "no closed form"),
        ({"steady": True, "fit": "pose"}, "--steady holds"),
        ({"fit": "projection"}, "needs a rig file"),
        ({"source_to_detector": 100, "source_to_axis": 200}, "Exchange"),
        ({"source_to_axis": -1}, "above 0"),
    ],
)
def test_options_that_cannot_be(balls, options, cause):
    with pytest.raises(sinocal.InputError, match=cause):
        sinocal.calibrate(balls.scan, **options)
