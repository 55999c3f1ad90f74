"""A frame's number gives its angle, and a mistyped view number is named."""

import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.io.tables.centres_file import read_centres

LOST = [17, 18, 19, 70]


@pytest.mark.parametrize("name", [lambda view: f"p_{view + 1:04}.tif", lambda view: f"scan3_{5 * view}.tif"])
@pytest.mark.parametrize("as_file", [False, True])
def test_missing_frames_cost_no_other_its_angle(name, as_file, cross, tmp_path):
    kept = np.delete(np.arange(120), LOST)
    (tmp_path / "frames").mkdir()
    for view in kept:
        tifffile.imwrite(tmp_path / "frames" / name(view), cross.scan[view][None])
    np.savetxt(tmp_path / "angles.txt", 1.5 * np.arange(120))
    angles = tmp_path / "angles.txt" if as_file else "0:178.5"
    found = sinocal.calibrate(tmp_path / "frames", angles=angles)
    assert found.nominal_angle_deg == pytest.approx(1.5 * kept)


def test_flats_that_share_the_count_are_no_missing_frames(cross, tmp_path):
    for view in range(120):
        tifffile.imwrite(tmp_path / f"p_{view + 2 * (view >= 60):03}.tif", cross.scan[view][None])
    for number in (60, 61):
        tifffile.imwrite(tmp_path / f"flat_{number:03}.tif", np.full((1, 520), 20000, np.uint16))
    assert sinocal.calibrate(tmp_path, angles="0:178.5").nominal_angle_deg == pytest.approx(1.5 * np.arange(120))


@pytest.mark.parametrize(
    "number", [lambda view: round(1.44 * view), lambda view: 1000 + 100 * (view // 60) + view % 60]
)
def test_rounded_angles_and_times_of_day_are_no_gaps(number, cross, tmp_path):
    for view in range(120):
        tifffile.imwrite(tmp_path / f"p_{number(view):04}.tif", cross.scan[view][None])
    scan = sinocal.read(tmp_path)
    assert (scan.steps, scan.warnings) == (None, ())


def test_view_numbers_that_start_very_late_are_refused(tmp_path):
    (tmp_path / "centres.csv").write_text("view,column\n499000,1\n499001,2\n")
    with pytest.raises(sinocal.InputError, match="line 2: 'view' must be counted from 0"):
        sinocal.solve(tmp_path / "centres.csv", detector=400)


def centres_file(turntable, path, *more):
    centres = turntable().centres()
    lines = (f"{view},{column}" for view, column in zip(centres.view, centres.column, strict=True))
    path.write_text("\n".join(["view,column", *lines, *more]))
    return path


@pytest.mark.parametrize("stray", [4999, 499999])
def test_a_stray_view_number_is_named(stray, turntable, tmp_path):
    path = centres_file(turntable, tmp_path / "centres.csv", f"{stray},123.4")
    with pytest.raises(sinocal.InputError, match=rf"line 362: 'view' must be near.*end at 59.*'{stray}'"):
        sinocal.solve(path, detector=400)


def test_an_empty_last_view_still_counts(turntable, tmp_path):
    assert read_centres(centres_file(turntable, tmp_path / "centres.csv", "1199,")).views == 1200
