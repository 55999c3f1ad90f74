"""Views that `exclude` names keep their places, get no solution, and have no say in the result."""

import csv
import json

import numpy as np
import pytest
import tifffile

import sinocal

EXCLUDE, VIEWS = "0-5,17", [0, 1, 2, 3, 4, 5, 17]


def spoilt(scan, views=VIEWS):
    """With bright noise in those views, which would upset the beam's level, the polarity and the search."""
    scan = scan.astype(np.float32)
    scan[views] = np.random.default_rng(0).normal(0, 1e5, scan[views].shape)
    return scan


def assert_only_excluded(found, views=VIEWS):
    assert np.flatnonzero(found.status == "excluded").tolist() == list(views)
    assert np.flatnonzero(~found.ok).tolist() == list(views)
    assert np.flatnonzero(np.isnan(found.shift_px)).tolist() == list(views)
    assert not [warning for warning in found.warnings if "lank" in warning or "Flagged" in warning]
    assert f"{len(views)} excluded" in repr(found)


@pytest.mark.parametrize("exclude", [EXCLUDE, " 17, 0 - 3 ,2–5,", VIEWS, np.array(VIEWS)])
@pytest.mark.parametrize("name", ["cross", "balls"])
def test_the_other_views_are_read_as_if_they_were_alone(request, name, exclude):
    counts = spoilt(request.getfixturevalue(name).scan)
    scan, alone = sinocal.read(counts, exclude=exclude), sinocal.read(np.delete(counts, VIEWS, axis=0))
    assert scan.excluded == tuple(VIEWS)
    assert np.isnan(np.asarray(scan)[VIEWS]).all()
    assert np.array_equal(np.delete(np.asarray(scan), VIEWS, axis=0), np.asarray(alone), equal_nan=True)
    assert scan.notes == alone.notes
    assert scan.warnings == ()


def test_views_are_counted_after_transposing_and_blank_ones_keep_their_numbers(cross):
    counts = cross.scan.copy()
    counts[40] = 0
    scan = sinocal.read(counts.T, transpose=True, exclude=EXCLUDE)
    assert np.flatnonzero(np.isnan(scan.sinogram()).all(axis=1)).tolist() == [*VIEWS, 40]
    assert scan.warnings == ("Blank views, without a usable signal: 40.",)
    found = sinocal.calibrate(scan)
    assert [warning for warning in found.warnings if "Flagged" in warning] == [
        "Flagged as 'blank', and left without a solution: view 40."
    ]


@pytest.mark.parametrize("name", ["cross", "balls"])
def test_markers_give_the_same_angles_whatever_the_excluded_views_hold(request, name):
    made, whole = request.getfixturevalue(name), request.getfixturevalue(f"{name}_result")
    found = sinocal.calibrate(spoilt(made.scan), exclude=EXCLUDE)
    assert_only_excluded(found)
    assert np.ptp((found.angle_deg - whole.angle_deg)[found.ok]) < 0.1
    clean = sinocal.calibrate(made.scan.astype(np.float32), exclude=VIEWS)
    assert np.array_equal(found.shift_px, clean.shift_px, equal_nan=True)


def test_most_of_a_stack_may_be_excluded(balls, balls_result):
    found = sinocal.calibrate(spoilt(balls.scan, range(25)), exclude=range(25))
    assert_only_excluded(found, range(25))
    assert np.ptp((found.angle_deg - balls_result.angle_deg)[found.ok]) < 0.5
    assert repr(found).startswith("Calibrated: 15 of 40 views are solved and 25 excluded")


def test_a_stack_that_is_solved_from_its_sinogram(cross):
    assert_only_excluded(sinocal.calibrate(np.repeat(spoilt(cross.scan)[:, None], 3, axis=1), exclude=EXCLUDE))


def test_a_linogram(fan):
    whole = sinocal.calibrate(fan.scan, rig=fan.rig)
    found = sinocal.calibrate(spoilt(fan.scan, [3, 39]), rig=fan.rig, exclude="3,39")
    assert_only_excluded(found, [3, 39])
    assert found.source[found.ok] == pytest.approx(whole.source[found.ok], abs=0.2)


@pytest.mark.parametrize("steady", [False, True])
def test_without_markers(steady):
    made = sinocal.simulate("lab-ct")
    options = {"rig": "none", "steady": steady, "angles": made.truth.angle_deg}
    found, whole = (
        sinocal.calibrate(spoilt(made.scan), exclude=EXCLUDE, **options),
        sinocal.calibrate(made.scan, **options),
    )
    assert_only_excluded(found)
    assert found.rotation_centre_px == pytest.approx(whole.rotation_centre_px, abs=0.2)


def test_a_scan_that_is_already_read_can_lose_more_views(cross):
    assert_only_excluded(sinocal.calibrate(sinocal.read(cross.scan, exclude="0-5"), exclude=[17]))


def test_detect_and_solve(cross):
    centres = sinocal.detect(spoilt(cross.scan), exclude=EXCLUDE)
    assert (centres.views, np.isin(centres.view, VIEWS).sum()) == (120, 0)
    centres = sinocal.detect(cross.scan)
    found = sinocal.solve(centres, detector=520, exclude=EXCLUDE)
    assert np.flatnonzero(found.status == "excluded").tolist() == VIEWS
    assert not any("'excluded'" in warning for warning in found.warnings)
    without = sinocal.solve(centres.select(~np.isin(centres.view, VIEWS)), detector=520)
    assert np.array_equal(found.angle_deg, without.angle_deg, equal_nan=True)


@pytest.mark.parametrize("name", ["cross", "balls"])
def test_the_files_stay_in_step_and_align_reads_alike(request, name, command, tmp_path):
    path, counts = tmp_path / "scan.tif", spoilt(request.getfixturevalue(name).scan)
    tifffile.imwrite(path, counts)
    status, output, errors = command("calibrate", path, "--exclude", EXCLUDE, "--out", tmp_path / "out")
    assert (status, "Warning" in output + errors) == (0, False)
    with (tmp_path / "out/views.csv").open() as file:
        assert [int(row["view"]) for row in csv.DictReader(file) if row["status"] == "excluded"] == VIEWS
    with pytest.warns(sinocal.SinocalWarning, match="without a solution are NaN: 0–5, 17"):
        aligned = sinocal.align(path, tmp_path / "out")
    assert np.flatnonzero(np.isnan(aligned).reshape(len(counts), -1).any(axis=1)).tolist() == VIEWS
    assert np.nanmean(aligned) == pytest.approx(np.nanmean(sinocal.read(path, exclude=EXCLUDE)), abs=0.02)


def test_a_batch(cross, command, tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", spoilt(cross.scan))
    flags = "--exclude", EXCLUDE, "--workers", 1, "--no-report"
    assert command("batch", tmp_path / "scan.tif", *flags, "--out", tmp_path / "out")[0] == 0
    views = json.loads((tmp_path / "out/scan/calibration.json").read_text())["views"]
    assert [index for index, view in enumerate(views) if view["status"] == "excluded"] == VIEWS


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ("3:5", "cannot take '3:5'"),
        ("1 2", "cannot take '1 2'"),
        ("-1", "cannot take '-1'"),
        ("9-4", "Give 4-9"),
        ("100-120", "from 0 to 119"),
        ("0-60,50-119", "none of the 120 views"),
    ],
)
def test_bad_input(cross, command, tmp_path, exclude, message):
    np.save(tmp_path / "scan.npy", cross.scan)
    status, _, errors = command("calibrate", tmp_path / "scan.npy", "--exclude", exclude, "--out", tmp_path / "out")
    assert status == 2
    assert message in " ".join(errors.split())


@pytest.mark.parametrize("exclude", [[1.5], [-1], [True, False]])
def test_only_view_numbers_are_taken(cross, exclude):
    with pytest.raises(sinocal.InputError, match="view numbers from 0"):
        sinocal.read(cross.scan, exclude=exclude)
