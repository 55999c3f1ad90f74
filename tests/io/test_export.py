"""Exports, by the other tools' own definitions."""

from dataclasses import replace
from xml.etree import ElementTree

import mrcfile
import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.model import Detector
from sinocal.phantom.scene import PointSource
from sinocal.phantom.truth import draw_truth
from trials.scenes import ball_scene, bead_scene, cone_scene, cross_scene, fan_scene


def astra_pixels(vectors, points, detector, fan):
    """Where each point's ray meets the detector, as ASTRA defines its vectors: (views, points, column and row)."""
    size = points.shape[1]
    first, centre, *axes = vectors.reshape(len(vectors), -1, size).transpose(1, 0, 2)[:, :, None]
    ray = np.broadcast_to(points - first if fan else first, (len(vectors), *points.shape))
    matrix = np.stack([*(np.broadcast_to(axis, ray.shape) for axis in axes), ray], axis=3)
    steps = np.linalg.solve(matrix, (points - centre)[..., None])[..., :-1, 0]
    return steps + [detector.middle_column, detector.middle_row][: size - 1]


@pytest.mark.parametrize(("name", "fit"), [("cross", ""), ("fan", ""), ("balls", ""), ("balls", "magnification")])
def test_astra_vectors_land_on_the_detected_centres(name, fit, request, tmp_path):
    simulation = request.getfixturevalue(name)
    found = sinocal.calibrate(simulation.scan, rig=simulation.rig, fit=fit, pixel_size=None if name == "fan" else 0.02)
    sinocal.export(found, to="astra", out=tmp_path)
    pixels = astra_pixels(np.loadtxt(tmp_path / "vectors.txt"), found.markers.position, found.detector, name == "fan")
    centres = found.centres
    detected = np.column_stack([centres.column] if centres.row is None else [centres.column, centres.row])
    assert np.linalg.norm(pixels[centres.view, centres.marker] - detected, axis=1).mean() < 0.1


def test_astra_vectors_worked_out_on_paper(cross_result):
    one = replace(cross_result, angle_deg=np.full(120, 90.0), shift_px=np.full(120, 2.0))
    assert sinocal.export(one, to="astra")[0] == pytest.approx([1, 0, 0, -2, 0, 1])


def test_imod_transforms_bring_the_markers_to_their_aligned_places(balls_result):
    flat = replace(balls_result, axis_pitch_deg=0.0, magnification=np.linspace(0.9, 1.1, 40))
    table, (column, row) = sinocal.export(flat, to="imod"), flat.project()
    offsets = np.stack([column + 0.5 - 150 / 2, row + 0.5 - 80 / 2], axis=1)
    aligned = table[:, :4].reshape(-1, 2, 2) @ offsets + table[:, 4:6, None]
    (x1, x2, x3), angle = flat.markers.position.T, np.radians(table[:, 6:])
    assert aligned[:, 0] == pytest.approx(x1 * np.cos(angle) + x2 * np.sin(angle))
    assert aligned[:, 1] == pytest.approx(np.tile(x3, (40, 1)))


def test_unsolved_views_and_a_lost_pitch_are_announced(balls_result):
    status = balls_result.status.copy()
    status[[0, 9]] = "blank"
    holed = replace(balls_result, status=status, axis_pitch_deg=0.0)
    with pytest.warns(sinocal.SinocalWarning, match="0, 9"):
        assert np.isnan(sinocal.export(holed, to="astra")[[0, 9]]).all()
    with pytest.warns(sinocal.SinocalWarning, match="identity.*0, 9"):
        assert sinocal.export(holed, to="imod")[0].tolist() == [1, 0, 0, 1, 0, 0, holed.angle_deg[1]]
    with pytest.warns(sinocal.SinocalWarning, match="pitch"):
        sinocal.export(replace(balls_result, axis_pitch_deg=2.0), to="imod")


def test_a_fan_has_no_imod_form(fan):
    with pytest.raises(sinocal.InputError, match="--to astra"):
        sinocal.export(fan.truth, to="imod")


def truths():
    rocking = replace(cone_scene(1).motion, rocking_deg=2, axis_pitch_deg=3)
    cone = replace(
        cone_scene(1), motion=rocking, detector=Detector(200, 90, 0.4), source=PointSource(500, 300, (9, -4))
    )
    scenes = [cone, cone_scene(2, flat=True), ball_scene(1), cross_scene(1), fan_scene(1)]
    drawn = [sinocal.Calibration(**vars(draw_truth(scene, np.random.default_rng(0)))) for scene in scenes]
    return [*drawn, replace(drawn[0], source_side=-1.0)]


def assert_same_shadows(homogeneous, truth):
    column, row = truth.project()
    assert homogeneous[:, 0] / homogeneous[:, 2] == pytest.approx(column, abs=1e-6)
    assert homogeneous[:, 1] / homogeneous[:, 2] == pytest.approx(0 * column if row is None else row, abs=1e-6)


def homogeneous_markers(truth):
    points = truth.markers.position
    return np.column_stack([points, np.zeros((len(points), 3 - points.shape[1])), np.ones(len(points))]).T


@pytest.mark.parametrize("truth", truths())
def test_vectors_and_matrices_of_every_geometry(truth, tmp_path):
    for tool in ("astra", "matrices"):
        sinocal.export(truth, to=tool, out=tmp_path)
    assert_same_shadows(np.loadtxt(tmp_path / "matrices.txt").reshape(-1, 3, 4) @ homogeneous_markers(truth), truth)
    vectors, point_source = np.loadtxt(tmp_path / "vectors.txt"), truth.geometry != "parallel"
    pixels = astra_pixels(vectors, truth.markers.position, truth.detector, point_source)
    assert pixels[..., 0] == pytest.approx(truth.project()[0], abs=1e-6)


@pytest.mark.parametrize("truth", truths())
def test_rtk_builds_our_matrices_from_our_parameters(truth, tmp_path):
    sinocal.export(truth, to="rtk", out=tmp_path)
    matrices = []
    for projection in ElementTree.parse(tmp_path / "geometry.xml").getroot():
        given = {item.tag: np.array(item.text.split(), float).squeeze() for item in projection}
        angles = [-given[f"{name}Angle"] for name in ("InPlane", "OutOfPlane", "Gantry")]
        turn = Rotation.from_euler("ZXY", angles, degrees=True).as_matrix()
        source = np.array([given[f"Source{name}"] for name in ("OffsetX", "OffsetY", "ToIsocenterDistance")])
        offset, far = np.array([given[f"ProjectionOffset{axis}"] for axis in "XY"]), given["SourceToDetectorDistance"]
        if far:
            spread = np.column_stack([np.diag([-far, -far, 0])[:, :2], [*(source[:2] - offset), 1]])
            matrices.append(spread @ np.column_stack([turn, -source]))
        else:
            matrices.append(np.vstack([np.column_stack([turn[:2], -offset]), [0, 0, 0, 1]]))
        assert given["Matrix"].reshape(3, 4) == pytest.approx(matrices[-1], abs=1e-6)
    size, (x1, x2, x3, one) = truth.detector, homogeneous_markers(truth)
    to_pixels = [[1 / size.pixel_size, 0, size.middle_column], [0, 1 / size.pixel_size, size.middle_row], [0, 0, 1]]
    assert_same_shadows(to_pixels @ np.array(matrices) @ [x1, x3, -x2, one], truth)


@pytest.fixture(scope="module")
def upside_down():
    scene = bead_scene(1, photons=1000)
    return simulate_scene(replace(scene, motion=replace(scene.motion, views=31, axis_tilt_deg=171)), 1)


@pytest.mark.parametrize("name", ["series.mrc", "series.tif", "fei.mrc"])
def test_imod_keeps_the_beads_in_their_rows(upside_down, name, tmp_path):
    (tifffile.imwrite if name.endswith("tif") else mrcfile.write)(tmp_path / name, upside_down.scan)
    if name == "fei.mrc":
        with mrcfile.open(tmp_path / name, "r+") as file:
            file.header.exttyp, file.header.nversion = b"FEI1", 20140
    sinocal.calibrate(tmp_path / name, fit="rotation", out=tmp_path, no_report=True)
    table, (column, row) = sinocal.export(tmp_path, to="imod"), upside_down.truth.project()
    _, rows, columns = upside_down.scan.shape
    row = row if name == "series.mrc" else rows - 1 - row
    aligned = table[:, :4].reshape(-1, 2, 2) @ np.stack([column + 0.5 - columns / 2, row + 0.5 - rows / 2], axis=1)
    height = aligned[:, 1] + table[:, 5:6]
    assert np.abs(height - height.mean(axis=0)).max() < 0.3
    assert np.linalg.det(table[:, :4].reshape(-1, 2, 2)) == pytest.approx(1)


@pytest.mark.parametrize("by_flag", [True, False])
def test_the_axis_tilt_settles_the_handedness(upside_down, by_flag, tmp_path):
    truth = upside_down.truth
    mrcfile.write(tmp_path / "series.mrc", upside_down.scan)
    views = "".join(f"[ZValue = {view}]\nTiltAngle = {angle}\n" for view, angle in enumerate(truth.angle_deg))
    (tmp_path / "series.mrc.mdoc").write_text(f"[T = Tilt axis angle = {0 if by_flag else -175}]\n{views}")
    found = sinocal.calibrate(tmp_path / "series.mrc", axis_tilt=175 if by_flag else None)
    seen, true = (np.dstack(calibration.project())[15] for calibration in (found, truth))
    twins = truth.markers.position[np.linalg.norm(seen[:, None] - true, axis=2).argmin(axis=1)]
    assert found.axis_tilt_deg == pytest.approx(171, abs=0.05)
    moved = found.markers.position - twins
    assert np.median(np.abs(moved - np.median(moved, axis=0)), axis=0) == pytest.approx(0, abs=0.2)
