"""`align` and `reconstruct` read a scan as it was read for its calibration."""

import h5py
import numpy as np
import pytest
import tifffile

import sinocal


@pytest.fixture
def folder(cross, tmp_path, monkeypatch):
    """The working folder, with a scan that is stored on its side, under an uneven beam and over an offset."""
    monkeypatch.chdir(tmp_path)
    beam = 1 + 0.3 * np.sin(np.arange(520) / 40)
    tifffile.imwrite("scan.tif", (cross.scan * beam + 500).astype(np.float32).T)
    np.save("flat.npy", np.tile(20000 * beam + 500, (2, 1)))
    np.save("dark.npy", np.full((2, 520), 500.0))
    return tmp_path


OPTIONS = {"transpose": True, "flat": "flat.npy", "dark": "dark.npy"}


@pytest.mark.parametrize("verb", [sinocal.align, sinocal.reconstruct])
def test_the_options_are_remembered_from_any_working_folder(folder, verb, monkeypatch):
    found = sinocal.calibrate("scan.tif", **OPTIONS, out="result", no_report=True)
    expected = verb(sinocal.read("scan.tif", **OPTIONS), found)
    monkeypatch.chdir("result")
    assert verb("../scan.tif", ".") == pytest.approx(expected, abs=1e-5)
    assert np.abs(verb("../scan.tif", ".", flat="none") - expected).max() > 0.01 * expected.max()


def test_the_kind_of_values_is_remembered(cross):
    counts = cross.scan.astype(np.float32)
    found = sinocal.calibrate(counts, values="attenuation", rig="none", angles=cross.truth.angle_deg)
    assert np.nanmean(sinocal.align(counts, found)) == pytest.approx(counts.mean(), rel=0.02)


def test_a_square_detector_is_transposed_again(reference, command, tmp_path):
    path = reference / "measured/lab-tube/counts.tif"
    flags = ("--transpose", "--rig", "none", "--steady", "--angles", "0:357", "--no-report")
    assert command("calibrate", path, *flags, "--out", tmp_path)[0] == 0
    status, output, _ = command("reconstruct", path, "--calibration", tmp_path, "--no-report", "--out", tmp_path)
    assert status == 0
    assert "as it was for the calibration: --transpose" in output
    expected = sinocal.reconstruct(sinocal.read(path, transpose=True), tmp_path)
    assert tifffile.imread(tmp_path / "slice.tif") == pytest.approx(expected)


@pytest.mark.parametrize("role", ["flat", "dark"])
def test_frames_that_have_gone_are_asked_for(folder, role):
    found = sinocal.calibrate("scan.tif", **OPTIONS)
    expected = sinocal.align("scan.tif", found)
    (folder / f"{role}.npy").rename("moved.npy")
    with pytest.raises(sinocal.InputError, match=rf"{role}\.npy, which cannot be read. Give them with --{role}"):
        sinocal.align("scan.tif", found)
    assert sinocal.align("scan.tif", found, **{role: "moved.npy"}) == pytest.approx(expected)


def test_an_array_of_flats_serves_until_the_calibration_is_saved(folder):
    found = sinocal.calibrate("scan.tif", **OPTIONS | {"flat": np.load("flat.npy")})
    assert sinocal.align("scan.tif", found) == pytest.approx(sinocal.align("scan.tif", found, flat="flat.npy"))
    found.save("mine.json")
    with pytest.raises(sinocal.InputError, match=r"given as an array.*--flat"):
        sinocal.align("scan.tif", "mine.json")


def test_a_scan_that_is_already_attenuation_gets_no_flat(folder):
    found = sinocal.calibrate("scan.tif", **OPTIONS)
    attenuation = np.asarray(sinocal.read("scan.tif", **OPTIONS))
    with pytest.warns(sinocal.SinocalWarning, match="stored otherwise"):
        aligned = sinocal.align(attenuation, found)
    assert aligned == pytest.approx(sinocal.align("scan.tif", found), abs=1e-4)


def test_flats_that_were_replaced_are_refused(folder):
    found = sinocal.calibrate("scan.tif", **OPTIONS)
    np.save("flat.npy", np.full((2, 520), 20500.0))
    with pytest.raises(sinocal.InputError, match=r"have changed since. Give them with --flat"):
        sinocal.align("scan.tif", found)


def test_floats_of_one_shape_are_read_alike_only_at_like_levels(cross):
    counts = cross.scan.astype(np.float32)
    found = sinocal.calibrate(counts, flat=np.full((2, 520), 20000.0))
    expected = sinocal.align(counts, found)
    assert sinocal.align(0.8 * counts, found) == pytest.approx(expected - np.log(0.8), abs=1e-4)
    with pytest.warns(sinocal.SinocalWarning, match="stored otherwise"):
        assert sinocal.align(-np.log(counts / 20000), found) == pytest.approx(expected, abs=1e-4)


def test_a_dataset_serves_only_the_files_that_have_it(cross, tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["a/raw"], file["a/other"] = cross.scan[:, None], cross.scan[::-1, None]
    tifffile.imwrite(tmp_path / "scan.tif", cross.scan)
    found = sinocal.calibrate(tmp_path / "scan.h5", dataset="a/raw")
    assert sinocal.align(tmp_path / "scan.h5", found) == pytest.approx(sinocal.align(tmp_path / "scan.tif", found))
