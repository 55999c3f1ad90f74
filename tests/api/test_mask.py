"""Pixels that `mask` marks are NaN, earn no warning, and have no say in the result."""

import json

import h5py
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile

import sinocal


def masked(shape, where):
    mask = np.ones(shape, np.uint8)
    mask[where] = 0
    return mask


def assert_like(found, whole, degrees, px):
    assert len(found.markers) == len(whole.markers)
    assert found.ok.mean() > 0.95
    assert np.ptp((found.angle_deg - whole.angle_deg)[found.ok]) < degrees
    assert np.abs(found.shift_px - whole.shift_px)[found.ok].max() < px


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("form", ["row", "sinogram", "stack", "stack of one row"])
def test_exactly_those_pixels_are_nan_whatever_they_hold(cross, balls, form, transpose):
    counts = (balls if form == "stack" else cross).scan.astype(np.float32)
    mask = masked(520, np.s_[100:200]) if form == "row" else masked(counts.shape[-2:], np.s_[10:50, 100:140])
    ignored = np.broadcast_to(mask == 0, counts.shape)
    scans = []
    for value in (0, 1e6, -5):
        views, image = np.where(ignored, value, counts), mask
        if form == "stack of one row":
            views, image = views[:, None], image[:, None]
        if transpose:
            views, image = views.swapaxes(-1, -2), np.atleast_2d(image).swapaxes(-1, -2)
        scans.append(sinocal.read(views, mask=image, transpose=transpose))
    for scan in scans:
        assert np.array_equal(np.isnan(np.asarray(scan)), ignored)
        assert np.array_equal(np.asarray(scan), np.asarray(scans[0]), equal_nan=True)
        assert scan.warnings == ()
        assert not any("were masked" in note for note in scan.notes)


def test_a_mask_of_the_sinogram_goes_with_excluded_views(cross):
    mask = masked(cross.scan.shape, np.s_[30:40, 200:210])
    expected = mask == 0
    expected[:6] = True
    assert np.array_equal(np.isnan(sinocal.read(cross.scan, mask=mask, exclude="0-5").sinogram()), expected)


@pytest.mark.parametrize("name", ["mask.png", "mask.tif", "mask.npy", "mask.h5", "folder"])
def test_any_form_of_image(balls, tmp_path, name):
    mask = masked((80, 150), np.s_[:9, :40])
    (tmp_path / "folder").mkdir()
    iio.imwrite(tmp_path / "mask.png", 255 * mask)
    tifffile.imwrite(tmp_path / "mask.tif", mask.astype(bool))
    tifffile.imwrite(tmp_path / "folder/mask.tif", mask.astype(np.float32))
    np.save(tmp_path / "mask.npy", mask.astype(bool))
    with h5py.File(tmp_path / "mask.h5", "w") as file:
        file["mask"] = mask
    assert np.array_equal(np.isnan(sinocal.read(balls.scan, mask=tmp_path / name).view(3)), mask == 0)


@pytest.mark.parametrize("where", [np.s_[:25], np.s_[:, np.r_[:10, 122:132]]])
def test_a_mask_does_not_hide_that_photons_are_few(where):
    counts, mask = np.random.default_rng(0).poisson(2, (40, 40, 132)), masked((40, 132), where)
    scan = sinocal.read(counts, mask=mask)
    assert "as intensity" in " ".join(scan.notes)
    assert np.array_equal(np.isnan(scan.view(3)), mask == 0)


def test_a_view_without_a_beam_is_blank_in_spite_of_a_masked_timestamp(balls):
    counts = balls.scan.copy()
    counts[7] = np.random.default_rng(0).poisson(20, counts[7].shape)
    counts[:, :20] = 60000
    assert np.isnan(sinocal.read(counts, mask=masked((80, 150), np.s_[:20])).view(7)).all()


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("columns", [np.s_[250:256], np.s_[300:340]])
def test_wires_pass_behind_a_dead_block(cross, cross_result, columns, rows):
    counts = np.repeat(cross.scan[:, None], rows, axis=1)
    counts[..., columns] = 3
    found = sinocal.calibrate(counts, mask=masked((rows, 520), np.s_[:, columns]))
    assert_like(found, cross_result, 0.3, 0.2)
    assert not any("masked" in warning for warning in found.warnings)


@pytest.mark.parametrize("where", [np.s_[:10, :60], np.s_[:, 70:78], np.s_[30:50, 60:75]])
def test_balls_pass_behind_a_timestamp_or_a_block(balls, balls_result, where):
    counts, mask = balls.scan.copy(), masked((80, 150), where)
    counts[:, mask == 0] = np.random.default_rng(0).choice([0, 65535], (len(counts), np.sum(mask == 0)))
    found = sinocal.calibrate(counts, mask=mask)
    assert_like(found, balls_result, 0.5, 0.2)
    assert not any("masked" in warning for warning in found.warnings)


@pytest.mark.parametrize("columns", [np.s_[300:330], np.s_[320:360]])
@pytest.mark.parametrize("name", ["cross-paper/attenuation.tif", "cross-stepped/counts-2000.tif"])
def test_a_view_is_flagged_if_the_mask_hides_what_fixes_its_angle(reference, name, columns):
    whole = sinocal.calibrate(reference / "scans" / name)
    found = sinocal.calibrate(reference / "scans" / name, mask=masked(640, columns))
    change = (found.angle_deg - whole.angle_deg)[found.ok & whole.ok]
    assert np.abs((change - np.median(change) + 180) % 360 - 180).max() < 1
    assert found.ok.mean() > 0.85


def test_a_masked_speck_is_no_marker(balls):
    row, column = np.mgrid[:80, :150]
    distance = np.hypot(row - 8, column - 20)
    counts = balls.scan * np.exp(-balls.truth.markers.height[0] * np.sqrt(np.maximum(1 - (distance / 3.5) ** 2, 0)))
    centres = sinocal.detect(counts, mask=distance > 5)
    assert np.hypot(centres.row - 8, centres.column - 20).min() > 6
    assert len(centres) == len(sinocal.detect(balls.scan))


@pytest.fixture
def folder(cross, tmp_path, monkeypatch):
    """The working folder, with a scan that has a bright block, and its mask."""
    monkeypatch.chdir(tmp_path)
    mask = masked((1, 520), np.s_[:, 20:40])
    tifffile.imwrite("scan.tif", np.where(mask, cross.scan, 65535).astype(np.uint16))
    tifffile.imwrite("mask.tif", mask)
    return tmp_path


@pytest.mark.parametrize("verb", [sinocal.align, sinocal.reconstruct])
def test_the_calibration_remembers_the_mask(folder, command, verb):
    assert command("calibrate", "scan.tif", "--mask", "mask.tif", "--out", "result")[0] == 0
    assert json.loads((folder / "result/calibration.json").read_text())["reading"]["mask"] == str(folder / "mask.tif")
    expected = verb(sinocal.read("scan.tif", mask="mask.tif"), "result")
    assert np.isfinite(expected).all()
    assert verb("scan.tif", "result") == pytest.approx(expected)
    assert np.abs(verb("scan.tif", "result", mask="none") - expected).max() > 0.1 * expected.max()


def test_a_mask_that_is_lost_or_changed_is_asked_for(folder):
    found = sinocal.calibrate("scan.tif", mask="mask.tif")
    sinocal.calibrate("scan.tif", mask=tifffile.imread("mask.tif")).save("array.json")
    with pytest.raises(sinocal.InputError, match=r"given as an array.*--mask"):
        sinocal.align("scan.tif", "array.json")
    tifffile.imwrite("mask.tif", masked((1, 520), np.s_[:, 21:40]))
    with pytest.raises(sinocal.InputError, match=r"has changed since. Give it with --mask"):
        sinocal.align("scan.tif", found)
    (folder / "mask.tif").unlink()
    with pytest.raises(sinocal.InputError, match=r"cannot be read. Give it with --mask"):
        sinocal.align("scan.tif", found)


def test_no_output_overwrites_the_mask(folder):
    iio.imwrite("markers.png", tifffile.imread("mask.tif"))
    with pytest.raises(sinocal.InputError, match="would overwrite the input"):
        sinocal.calibrate("scan.tif", mask="markers.png", out=".")


def test_a_batch_runs_again_when_the_mask_changes(folder, command):
    words = "batch", "scan.tif", "--mask", "mask.tif", "--workers", 1, "--no-report", "--out", "out"
    assert "0 were already done" in command(*words)[1]
    assert "1 were already done" in command(*words)[1]
    tifffile.imwrite("mask.tif", masked((1, 520), np.s_[:, 10:40]))
    assert "1 of 1 scans are calibrated; 0 were already done" in command(*words)[1]


@pytest.mark.parametrize(
    ("name", "mask", "message"),
    [
        ("cross", np.ones((2, 520)), "measures 2 × 520 pixels, but the sinogram needs 1 × 520 or 120 × 520"),
        ("balls", np.ones((150, 80)), "measures 150 × 80 pixels, but a view is 80 × 150"),
        ("balls", np.ones((2, 80, 150)), "Give one image"),
        ("balls", np.zeros((80, 150)), "is 0 everywhere"),
    ],
)
def test_bad_masks(request, name, mask, message):
    with pytest.raises(sinocal.InputError, match=message):
        sinocal.read(request.getfixturevalue(name).scan, mask=mask)
