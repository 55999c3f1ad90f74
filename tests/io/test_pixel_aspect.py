"""The pixels' shape, from the files that state it."""

import json
from dataclasses import replace

import h5py
import mrcfile
import numpy as np
import pydicom
import pytest
from pydicom import uid

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.io.read import describe
from trials.scenes import ball_scene

STACK = np.random.default_rng(0).integers(500, 3000, (5, 6, 20)).astype(np.uint16)


def dicom(path, frames=STACK, **elements):
    about = pydicom.Dataset()
    about.SOPClassUID, about.SOPInstanceUID = uid.XRayAngiographicImageStorage, uid.generate_uid()
    about.set_pixel_data(frames, "MONOCHROME2", 16)
    with pydicom.config.disable_value_validation():
        about.update(elements)
    about.save_as(path, enforce_file_format=True)
    return path


def item(**elements):
    about = pydicom.Dataset()
    about.update(elements)
    return [about]


def mrc(path, width, height, frames=STACK):
    mrcfile.write(path, frames, voxel_size=(width, height, 1))
    return path


def nxtomo(path, width, height, units=("um", "um")):
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"], detector["image_key"] = STACK, np.zeros(5, int)
        for axis, size, unit in zip("xy", (width, height), units, strict=True):
            detector.create_dataset(f"{axis}_pixel_size", data=size).attrs["units"] = unit
    return path


# DICOM gives the spacing of the rows first, which is the height.
WRITERS = {
    "imager.dcm": lambda path, width, height: dicom(path, ImagerPixelSpacing=[height, width]),
    "patient.dcm": lambda path, width, height: dicom(path, PixelSpacing=[height, width]),
    "enhanced.dcm": lambda path, width, height: dicom(
        path, SharedFunctionalGroupsSequence=item(PixelMeasuresSequence=item(PixelSpacing=[height, width]))
    ),
    "scan.mrc": mrc,
    "scan.nx": nxtomo,
}


@pytest.mark.parametrize("name", WRITERS)
def test_height_over_width_and_its_inverse_when_transposed(name, tmp_path):
    path = WRITERS[name](tmp_path / name, 0.2, 0.25)
    assert describe(path)["pixel_aspect"] == pytest.approx(1.25)
    assert describe(path, transpose=True)["pixel_aspect"] == pytest.approx(0.8)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("sides", [(0.0, 0.0), (0.2, 0.0), (np.nan, 0.2), (0.2, np.nan), (-0.2, -0.25), (0.2, 200.0)])
def test_sides_that_no_pixel_has_are_left_out(name, sides, tmp_path):
    about = describe(WRITERS[name](tmp_path / name, *sides))
    assert about["pixel_aspect"] is None
    assert any("--pixel-aspect" in warning for warning in about["warnings"]) == (sides[1] == 200)


def test_a_dicom_ratio_a_transposed_size_and_a_spacing_that_is_no_number(tmp_path):
    assert describe(dicom(tmp_path / "ratio", PixelAspectRatio=[4, 3]))["pixel_aspect"] == pytest.approx(4 / 3)
    path = dicom(tmp_path / "sized", ImagerPixelSpacing=[0.25, 0.2])
    assert [describe(path, transpose=turned)["pixel_size"] for turned in (False, True)] == pytest.approx([0.2, 0.25])
    path = dicom(tmp_path / "comma", PixelSpacing=[0.25, 0.2])
    path.write_bytes(path.read_bytes().replace(b"0.25\\0.2", b"0,25\\0,2"))
    assert describe(path)["pixel_aspect"] == pytest.approx(1.25)
    path.write_bytes(path.read_bytes().replace(b"0,25\\0,2", b"none\\0,2"))
    assert describe(path)["pixel_aspect"] is None


def test_a_folder_of_frames_has_an_aspect_and_a_sinogram_has_none(tmp_path):
    for view, frame in enumerate(STACK):
        mrc(tmp_path / f"view{view}.mrc", 2, 3, frame)
    assert describe(tmp_path)["pixel_aspect"] == pytest.approx(1.5)
    assert describe(tmp_path / "view0.mrc")["pixel_aspect"] is None


def test_an_mrc_cell_follows_its_axes_and_may_be_unset(tmp_path):
    with mrcfile.open(path := mrc(tmp_path / "scan.mrc", 2, 3), "r+") as file:
        file.header.mapc, file.header.mapr = 2, 1
    assert describe(path)["pixel_aspect"] == pytest.approx(2 / 3)
    with mrcfile.open(path, "r+") as file:
        file.header.cella = (1, 1, 1)
    assert describe(path)["pixel_aspect"] is None


def test_nxtomo_sides_in_two_units_or_in_words_are_left_out(tmp_path):
    assert describe(nxtomo(tmp_path / "units.nx", 0.2, 0.25, ("mm", "cm")))["pixel_aspect"] is None
    assert describe(nxtomo(tmp_path / "words.nx", "unknown", "unknown"))["pixel_aspect"] is None


def test_the_files_aspect_serves_the_calibration_and_the_flag_overrides_it(command, tmp_path):
    scene = ball_scene(2, views=24, size=(64, 150), radius=3.5, count=5)
    simulation = simulate_scene(replace(scene, detector=replace(scene.detector, pixel_aspect=1.25)), 2)
    right, wrong = (mrc(tmp_path / f"{height}.mrc", 4, height, simulation.scan) for height in (5, 8))
    assert json.loads(command("info", right, "--json")[1])["pixel_aspect"] == 1.25
    for found in (
        sinocal.calibrate(right, beam="parallel"),
        sinocal.calibrate(wrong, beam="parallel", pixel_aspect=1.25),
    ):
        assert found.detector.pixel_aspect == 1.25
        heights = (np.sort(c.markers.position[:, 2]) for c in (found, simulation.truth))
        assert np.diff(next(heights)) == pytest.approx(np.diff(next(heights)), abs=0.1)
