"""Faults of the detector and of the input that once gave a wrong answer, a traceback or a needless refusal."""

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.detectors import spoilt
from trials.honesty import score
from trials.rough import rough_scene, sweep_case
from trials.scoring import angle_errors


def matrices(vectors, point_source):
    """From a homogeneous point to its homogeneous u and w, for ASTRA's twelve numbers a view."""
    first, middle, u, w = vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    origin, ray = (first, middle - first) if point_source else (middle, first)
    inverse = np.linalg.inv(np.stack([u, w, ray], axis=2))
    found = np.dstack([inverse, -inverse @ origin[..., None]])
    found[:, 2] = found[:, 2] if point_source else [0, 0, 0, 1]
    return found


def shadows(cameras, points):
    """(points, views, 2)."""
    homogeneous = np.einsum("vij,pj->pvi", cameras[..., :3], points) + cameras[..., 3]
    return homogeneous[..., :2] / homogeneous[..., 2:]


def blur_px(found, vectors, point_source):
    """How far the found rays through the true shadows of points all over the field miss their best common point."""
    size, random = found.detector, np.random.default_rng(0)
    true = matrices(vectors[found.ok], point_source)
    plane = 0.4 * size.columns * np.sqrt(random.random(150)) * np.exp(2j * np.pi * random.random(150))
    cloud = np.column_stack([plane.real, plane.imag, random.uniform(-0.35, 0.35, 150) * (size.rows - 1)])
    seen = shadows(true, cloud) + np.array([size.middle_column, size.middle_row])
    cameras = sinocal.export(found, to="matrices").reshape(-1, 3, 4)[found.ok]
    planes = (cameras[:, :2] - seen[..., None] * cameras[:, 2:]).reshape(len(cloud), -1, 4)
    points = -(np.linalg.pinv(planes[..., :3]) @ planes[..., 3:])[..., 0]
    return np.linalg.norm(shadows(cameras, points) - seen, axis=2).mean()


def errors(folder, point_source):
    found = sinocal.calibrate(folder / "counts.tif")
    true = np.genfromtxt(folder / "truth.csv", delimiter=",", names=True)["angle_deg"]
    angle = np.abs(angle_errors(found.angle_deg[found.ok], true[found.ok]))
    blur = blur_px(found, np.loadtxt(folder / "vectors.txt"), point_source)
    return found, angle, blur


def test_specks_of_dust_are_no_markers(reference):
    found, angle, blur = errors(reference / "rough/dirty", point_source=False)
    assert found.ok.mean() >= 0.95
    assert angle.mean() < 0.1
    assert blur < 0.2


@pytest.mark.filterwarnings("ignore::sinocal.SinocalWarning")
def test_oblong_pixels_stay_within_the_error_bars(reference):
    found, angle, blur = errors(reference / "rough/oblong", point_source=True)
    std = found.angle_std_deg[found.ok]
    assert found.ok.mean() >= 0.95
    assert np.mean(angle <= 2 * std + 0.01) >= 0.8
    assert np.all(angle <= np.maximum(6 * std, 0.3))
    assert blur <= 0.05 + 2 * np.mean(found.shift_std_px[found.ok] + 0.3 * found.detector.columns * np.radians(std))
    assert any("--pixel-aspect, about 1.2" in warning for warning in found.warnings)


def test_a_strongly_curved_detector_s_markers_are_refused(reference):
    with pytest.raises(sinocal.CalibrationError, match="rigid body"):
        sinocal.calibrate(reference / "rough/curved/counts.tif", rig="free")


def test_a_column_of_balls_in_a_cone_is_not_taken_for_a_changing_magnification(reference):
    found = sinocal.calibrate(reference / "rough/cone-column/counts.tif", steady=True, angles="0:350")
    assert (found.layout, found.geometry, len(found.markers), found.warnings) == ("column", "cone", 8, ())


def test_one_ball_in_seven_portal_images(reference):
    folder = reference / "measured/one-ball"
    found = sinocal.calibrate(folder / "counts.tif", angles=folder / "angles.txt", fix_angles=True)
    assert found.ok.tolist() == [True] * 7
    assert found.angle_deg == pytest.approx(np.loadtxt(folder / "angles.txt"))
    assert found.markers.radius / found.detector.pixel_size == pytest.approx([4.5], abs=1)
    # A gantry keeps its ball within about a millimetre, which is two pixels.
    assert np.ptp(found.shift_px) < 2 and np.ptp(found.vertical_shift_px) < 2


def test_a_sinogram_on_its_side_is_refused_with_the_flag_that_mends_it(reference):
    path = reference / "forms/transposed/scan.tif"
    with pytest.raises(sinocal.CalibrationError, match="--transpose"):
        sinocal.calibrate(path)
    assert sinocal.calibrate(path, transpose=True).ok.mean() >= 0.95


@pytest.mark.parametrize(("layout", "seed"), [("free", 0), ("cross", 1), ("balls", 2)])
def test_dust_on_other_scans(layout, seed):
    simulation = simulate_scene(rough_scene(layout, [], seed), seed)
    found = sinocal.calibrate(spoilt(simulation.scan, ["dust"], seed, 0.9))
    got = score(found, simulation.truth)
    assert len(found.markers) == len(simulation.truth.markers)
    assert got.share >= 0.95
    assert got.angle_deg < 0.1
    assert got.blur_px < 0.2
    assert got.honest


@pytest.mark.parametrize(("layout", "seed", "told_in"), [("free", 0, "notes"), ("balls", 2, "warnings")])
def test_distortion_on_other_scans(layout, seed, told_in):
    simulation = simulate_scene(rough_scene(layout, [], seed), seed)
    found = sinocal.calibrate(spoilt(simulation.scan, ["distortion"], seed, 0.9))
    got = score(found, simulation.truth)
    assert got.share >= 0.95
    assert got.honest
    assert any("distorting detector" in text for text in getattr(found, told_in))


def test_a_cross_in_a_cone_beam_is_not_taken_for_a_parallel_scan():
    layout, faults, _ = sweep_case(9048)
    simulation = simulate_scene(rough_scene(layout, faults, 9048), 9048)
    found = sinocal.calibrate(simulation.scan)
    assert (simulation.truth.geometry, found.geometry) == ("cone", "cone")
    assert score(found, simulation.truth).honest
