"""`align` keeps every measured pixel: of an axis along the rows, and of one near the detector's edge."""

import csv
import json

import numpy as np
import pytest
import tifffile
from skimage.transform import iradon

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.model import Detector
from sinocal.phantom.scene import Body, Motion, PointSource, Scene


@pytest.mark.parametrize("quarters", [1, 3])
def test_an_axis_along_the_rows_has_one_centre_everywhere(balls, balls_result, quarters, command, tmp_path):
    np.save(tmp_path / "scan.npy", np.rot90(balls.scan, quarters, axes=(1, 2)))
    column = balls_result.rotation_centre_px
    row = 149 - column if quarters == 1 else column
    assert command("batch", tmp_path / "scan.npy", "--no-report", "--out", tmp_path / "out")[0] == 0
    stored = json.loads((tmp_path / "out/scan/calibration.json").read_text())["rotation_centre_px"]
    (line,) = csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines())
    printed = str(sinocal.load(tmp_path / "out/scan")).split(" row ")[1].split()[0]
    assert [stored, float(line["rotation_centre_px"]), float(printed)] == pytest.approx([row] * 3, abs=0.06)


def test_an_axis_along_the_rows_is_turned_upright_whole(balls, balls_result):
    turned = np.rot90(balls.scan, axes=(1, 2))
    found = sinocal.calibrate(turned, axis_tilt=90)
    aligned, upright = sinocal.align(turned, found), sinocal.align(balls.scan, balls_result)
    assert aligned.shape == (40, 80, 150)
    assert (found.aligned().detector.rows, found.aligned().detector.columns) == (80, 150)
    assert np.abs(aligned - upright).mean() < 0.01 * upright.std()


@pytest.mark.parametrize("source", [None, PointSource(500, 250, (0, 0))])
def test_the_unmeasured_side_is_what_a_wider_detector_would_have_seen(source):
    bodies = Body((5.0, 0.0), (32.0, 28.0), 0.01), Body((14.0, -9.0), (8.0, 8.0), 0.02)
    kind = {"geometry": "cone", "source": source} if source else {}

    def scan(columns, offset):
        return simulate_scene(
            Scene(Detector(columns), Motion(360, 0, 359, axis_offset_px=offset), bodies, (), **kind), 0
        )

    narrow = scan(101, 42)
    aligned = sinocal.align(narrow.scan, narrow.truth, values="attenuation")
    wide = scan(aligned.shape[1], 0)
    assert aligned.shape[1] >= 2 * 92
    if source:
        # The ideal circle's angles differ a little from the scan's.
        wide = simulate_scene(
            Scene(wide.truth.detector, Motion(360, *narrow.truth.aligned().angle_deg[[0, -1]]), bodies, (), **kind), 0
        )
    assert np.abs(aligned - wide.scan).mean() < 0.01 * wide.scan.max()
    assert aligned[:, [0, -1]] == pytest.approx(0, abs=0.01)


def test_a_small_overlap_gives_the_same_slice_by_a_plain_back_projection(reference, tmp_path):
    path = reference / "rough/small-overlap/counts.tif"
    found = sinocal.calibrate(path, rig="none", steady=True, angles="0:359.5")
    sinocal.align(path, found, out=tmp_path)
    aligned, ours = tifffile.imread(tmp_path / "aligned.tif"), sinocal.reconstruct(path, found)
    assert aligned.shape[1] == len(ours) >= 2 * 373
    assert np.abs(aligned[:, [0, -1]] - aligned[:, [3, -4]]).mean() < 0.05
    # Its axis lies half a pixel from ours, in the views and in the slice.
    centred = (aligned + np.roll(aligned, 1, axis=1)) / 2
    theirs = iradon(centred.T, np.loadtxt(tmp_path / "angles.txt"))[1:, 1:]
    ours = (ours[:-1, :-1] + ours[1:, :-1] + ours[:-1, 1:] + ours[1:, 1:]) / 4
    inside = np.hypot(*np.indices(ours.shape) - (len(ours) - 1) / 2) < 0.45 * len(ours)
    assert np.corrcoef(theirs[inside], ours[inside])[0, 1] > 0.99
    assert theirs[inside].mean() == pytest.approx(ours[inside].mean(), rel=0.02)
