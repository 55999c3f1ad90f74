"""Another renderer's scans on other trajectories than a circle, and with oblong pixels."""

import numpy as np
import pytest
import tifffile

import sinocal
from trials.trajectories import Case, blur_and_distortion, judged


def scan_of(reference, name):
    folder = reference / "rough" / name
    counts, vectors = tifffile.imread(folder / "counts.tif"), np.loadtxt(folder / "vectors.txt")
    start = np.loadtxt(folder / "start.txt") if (folder / "start.txt").exists() else vectors
    angles = np.genfromtxt(folder / "truth.csv", delimiter=",", names=True)["angle_deg"]
    (far, turn, height), (_, rows, columns) = np.random.default_rng(0).random((3, 200)), counts.shape
    plane = 0.4 * columns * np.sqrt(far) * np.exp(2j * np.pi * turn)
    field = np.column_stack([plane.real, plane.imag, 0.7 * (height - 0.5) * rows])
    point_source = name not in ("bare-laminography", "bare-helix")
    return Case(counts, {}, (), vectors, start, point_source, angles, False, np.empty((0, 3)), field, 1.0)


@pytest.mark.parametrize(
    ("name", "options", "blur"),
    [
        ("tomosynthesis", {"start": True}, 0.15),
        ("laminography-cone", {"start": True}, 0.1),
        ("laminography-cone", {"axis_pitch": 30}, 0.1),
        ("saddle", {"start": True}, 0.1),
        ("oblong", {"pixel_aspect": 1.25}, 0.1),
        ("bare-laminography", {"rig": "none", "angles": "0:355", "axis_pitch": 30}, 0.2),
        ("bare-helix", {"rig": "none", "start": True, "beam": "parallel"}, 0.4),
        ("bare-saddle", {"rig": "none", "start": True}, 0.5),
    ],
)
def test_the_blur_is_small_and_within_the_error_bars(reference, name, options, blur):
    case = scan_of(reference, name)
    result = judged(case, sinocal.calibrate(case.counts, **options | {"start": options.get("start") and case.start}))
    assert result.share >= 0.95 and result.honest and result.blur_px < blur and result.distortion_px < 1


def test_a_helix_whose_start_has_the_rows_upside_down_is_refused(reference):
    case = scan_of(reference, "bare-helix")
    with pytest.raises(sinocal.CalibrationError, match="contradict the start, but would fit it with the"):
        sinocal.calibrate(case.counts, rig="none", beam="parallel", start=case.start * np.repeat([1, -1], [9, 3]))


def test_laminography_without_its_pitch_names_the_flag(reference):
    found = sinocal.calibrate(reference / "rough/laminography-cone/counts.tif")
    assert any("--axis-pitch 30" in warning for warning in found.warnings)


def test_the_cold_scanners_blur_is_reported(reference):
    case = scan_of(reference, "lab-drift")
    found = sinocal.calibrate(case.counts, rig="none", start=case.start)
    assert found.start_blur_px == pytest.approx(blur_and_distortion(case, case.start, True)[0], abs=0.2)
