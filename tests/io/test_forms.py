"""One scan in every image form: the same pixels, and so the same calibration."""

from functools import partial

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.io.read import describe

STACK = np.random.default_rng(0).integers(500, 3000, (11, 6, 20)).astype(np.uint16)
FLAT, DARK = np.full((2, 6, 20), 4000, np.uint16), np.full((2, 6, 20), 100, np.uint16)


def tiff(name="scan.tif", convert=lambda values: values, **options):
    def write(folder, stack):
        tifffile.imwrite(folder / name, convert(stack), **options)
        return folder / name

    return write


def appended(folder, stack):
    for index, frame in enumerate(stack):
        tifffile.imwrite(folder / "scan.tif", frame, append=True, compression="zlib" if index % 2 else None)
    return folder / "scan.tif"


def thumbnail_first(folder, stack):
    with tifffile.TiffWriter(folder / "scan.tif") as file:
        file.write(np.zeros((64, 64, 3), np.uint8), subfiletype=1, metadata=None)
        file.write(stack, metadata=None, photometric="minisblack")
    return folder / "scan.tif"


def frames(pattern, numbers=range):
    def write(folder, stack):
        for number, frame in zip(numbers(len(stack)), stack, strict=True):
            path = folder / pattern.format(number)
            (imagecodecs.imwrite if path.suffix == ".png" else partial(tifffile.imwrite, metadata=None))(path, frame)
        for stray in ("Thumbs.db", ".DS_Store", "._p1.tif", "scan.log"):
            (folder / stray).write_text("not an image")
        return folder

    return write


def data_exchange(axes=None):
    def write(folder, stack):
        with h5py.File(folder / "scan.h5", "w") as file:
            file["exchange/data"] = stack.swapaxes(0, 1) if axes else stack
            file["exchange/data"].attrs["axes"] = axes or "theta:y:x"
        return folder / "scan.h5"

    return write


def mrc(folder, stack):
    mrcfile.write(folder / "scan.st", stack)
    return folder / "scan.st"


def npy(convert):
    def write(folder, stack):
        np.save(folder / "scan.npy", convert(stack))
        return folder / "scan.npy"

    return write


FORMS = {
    "plain": tiff(),
    "BigTIFF, big-endian": tiff(bigtiff=True, byteorder=">"),
    "tiled LZW": tiff(tile=(16, 16), compression="lzw", predictor=True),
    "float64": tiff(convert=lambda stack: stack.astype(float)),
    "int32": tiff(convert=lambda stack: stack.astype(np.int32)),
    "OME": tiff("scan.ome.tif"),
    "ImageJ": tiff(imagej=True),
    "ImageJ with one header": tiff(imagej=True, truncate=True),
    "shaped with one header": tiff(truncate=True),
    "grey as RGB": tiff(convert=lambda stack: np.stack([stack] * 3, axis=-1), photometric="rgb"),
    "upside down": tiff(convert=lambda stack: stack[:, ::-1, ::-1], extratags=[(274, "H", 1, 3)]),
    "on its side": tiff(
        convert=lambda stack: np.rot90(stack, 1, (1, 2)), extratags=[(274, "H", 1, 6)], photometric="minisblack"
    ),
    "appended, unequally compressed": appended,
    "thumbnail first": thumbnail_first,
    "unpadded frames": frames("p{}.TIF"),
    "frames after a hyphen": frames("p-{}.tiff"),
    "frames named by angle": frames("tilt_{}.tif", lambda count: np.arange(count) * 4.25 - 19),
    "PNG frames": frames("p{:03}.png"),
    "Data Exchange": data_exchange(),
    "Data Exchange by sinograms": data_exchange("y:theta:x"),
    "MRC": mrc,
    "NumPy": npy(np.asarray),
    "NumPy in Fortran order": npy(np.asfortranarray),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_pixels(form, tmp_path):
    path = FORMS[form](tmp_path, STACK)
    about = describe(path)
    assert [about[key] for key in ("views", "rows", "columns", "min", "max")] == [
        *STACK.shape,
        STACK.min(),
        STACK.max(),
    ]
    assert about["mean"] == pytest.approx(STACK.mean())
    assert about["warnings"] == []
    assert np.asarray(sinocal.read(path, flat=FLAT, dark=DARK)) == pytest.approx(
        -np.log((STACK - 100) / 3900), abs=1e-5
    )


@pytest.mark.parametrize("form", ["tiled LZW", "float64", "PNG frames", "Data Exchange", "MRC", "NumPy"])
def test_the_same_calibration(form, cross, cross_result, tmp_path):
    found = sinocal.calibrate(FORMS[form](tmp_path, cross.scan[:, None]))
    assert found.angle_deg == pytest.approx(cross_result.angle_deg, abs=1e-3)
    assert found.shift_px == pytest.approx(cross_result.shift_px, abs=1e-3)


@pytest.mark.parametrize("inverted", [True, False])
def test_min_is_white(inverted, cross, cross_result, tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", ~cross.scan if inverted else cross.scan, photometric="miniswhite")
    found = sinocal.calibrate(tmp_path / "scan.tif")
    assert found.angle_deg == pytest.approx(cross_result.angle_deg, abs=1e-3)
    assert "MinIsWhite" in " ".join(found.notes)


@pytest.mark.parametrize("count", [3, 4])
def test_a_few_frames_stored_as_planar_rgb(count, tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", STACK[:count], photometric="rgb", planarconfig="separate")
    assert np.array_equal(sinocal.read(tmp_path / "scan.tif", values="attenuation"), STACK[:count])


def test_mrc_bytes_are_signed(tmp_path):
    assert describe(mrc(tmp_path, np.full((2, 4, 4), -3, np.int8)))["min"] == -3


def test_flats_and_darks_in_the_folder(tmp_path):
    frames("p{}.tif")(tmp_path, STACK)
    frames("flat_{}.tif")(tmp_path, FLAT)
    frames("Dark{}.tif")(tmp_path, DARK)
    scan = sinocal.read(tmp_path)
    assert np.asarray(scan) == pytest.approx(-np.log((STACK - 100) / 3900), abs=1e-5)
    assert "2 flat frames" in " ".join(scan.notes)
    assert sinocal.read(tmp_path / "p*.tif").views == 11


def test_a_gap_a_stranger_and_a_frame_of_another_size_are_named(tmp_path):
    frames("p{}.tif")(tmp_path, STACK)
    (tmp_path / "p4.tif").unlink()
    assert "4 missing" in sinocal.read(tmp_path).warnings[0]
    tifffile.imwrite(tmp_path / "p4.tif", STACK[0, 1:])
    with pytest.raises(sinocal.InputError, match=r"p4\.tif is 5 × 20"):
        sinocal.read(tmp_path)
    tifffile.imwrite(tmp_path / "preview.tif", STACK[0])
    with pytest.raises(sinocal.InputError, match=r"preview\.tif"):
        sinocal.read(tmp_path)


@pytest.mark.parametrize("layout", ["exchange", "nxtomo"])
def test_hdf5_brings_its_flats_darks_and_angles(layout, tmp_path):
    angles = np.linspace(0, 170, 11)
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        if layout == "exchange":
            for name, values in {"data": STACK, "data_white": FLAT, "data_dark": DARK, "theta": angles}.items():
                file[f"exchange/{name}"] = values
        else:
            file["any name/instrument/detector/data"] = np.concatenate([DARK, STACK[:5], FLAT, 0 * FLAT, STACK[5:]])
            file["any name/instrument/detector/image_key"] = np.repeat([2, 0, 1, 3, 0], [2, 5, 2, 2, 6])
            file["any name/sample/rotation_angle"] = np.radians(np.insert(angles, [0, 0, 5, 5, 5, 5], 0))
            file["any name/sample/rotation_angle"].attrs["units"] = "rad"
    scan = sinocal.read(tmp_path / "scan.nxs")
    assert np.asarray(scan) == pytest.approx(-np.log((STACK - 100) / 3900), abs=1e-5)
    assert scan.angles_deg == pytest.approx(angles)


def test_the_public_tiffs(reference):
    """Each is read as its note describes, or refused where it has several channels or unequal pages."""
    refused = set()
    for entry in (reference / "tiffs/SOURCES.txt").read_text().split("\n\n")[1:-1]:
        name, described = entry.split()[0], entry.split("imread: shape (")[1]
        shape = [int(size) for size in described.split(")")[0].split(",")]
        try:
            about = describe(reference / "tiffs" / name)
        except sinocal.InputError:
            refused.add(name)
            continue
        assert [about["views"], about["rows"], about["columns"]] == (
            shape if len(shape) == 3 else [shape[0], 1, shape[1]]
        )
        assert about["mean"] * np.prod(shape) == pytest.approx(float(described.split("sum ")[1].split()[0]))
    assert refused == {"pillow_multipage-mmap.tiff", "giatools_input7_uint8_zcyx.tif", "giatools_input11.ome.tiff"}
