"""Exports, by the other tools' own definitions."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal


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
