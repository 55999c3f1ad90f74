"""Files that hold less than they claim, or something else: refused with the cause, before any allocation."""

import struct

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import sinocal
from sinocal import InputError
from sinocal.io.read import describe

STACK = np.random.default_rng(0).integers(500, 3000, (8, 16, 20)).astype(np.uint16)
WRITERS = {
    "a.tif": lambda path: tifffile.imwrite(path, STACK),
    "pages.tif": lambda path: [tifffile.imwrite(path, frame, append=True, metadata=None) for frame in STACK],
    "zlib.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib", metadata=None),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True),
    "a.ome.tif": lambda path: tifffile.imwrite(path, STACK),
    "a.mrc": lambda path: mrcfile.write(path, STACK),
    "a.npy": lambda path: np.save(path, STACK),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_never_loses_a_frame_silently(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    whole = path.read_bytes()
    refusals = 0
    for length in range(0, len(whole), 53):
        path.write_bytes(whole[:length])
        try:
            assert np.array_equal(sinocal.read(path, values="attenuation"), STACK), length
        except InputError:
            refusals += 1
    assert refusals > 0.8 * len(whole) / 53


@settings(max_examples=150)
@given(
    st.sampled_from(sorted(WRITERS)),
    st.lists(st.tuples(st.integers(0, 300), st.integers(0, 255)), min_size=1, max_size=4),
)
def test_a_damaged_header_gives_no_traceback(tmp_path_factory, name, changes):
    WRITERS[name](path := tmp_path_factory.mktemp("damage") / name)
    content = bytearray(path.read_bytes())
    for place, value in changes:
        content[place] = value
    path.write_bytes(content)
    try:
        assert describe(path)["views"] >= 1
    except InputError as error:
        assert name in str(error)


@pytest.mark.parametrize(("side", "cause"), [(30_000, "cut short"), (2_000_000, "beyond the limits")])
def test_a_header_that_claims_too_much(side, cause, tmp_path):
    mrcfile.write(tmp_path / "a.mrc", STACK)
    (tmp_path / "a.mrc").write_bytes(struct.pack("<ii", side, side) + (tmp_path / "a.mrc").read_bytes()[8:])
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<u2", "fortran_order": False, "shape": (9, side, side)})
    for compression in ("zlib", None):
        tifffile.imwrite(tmp_path / f"{compression}.tif", STACK[0], compression=compression, metadata=None)
        with tifffile.TiffFile(tmp_path / f"{compression}.tif", mode="r+b") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side, dtype="I")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=cause):
            describe(path)


def test_hdf5_that_would_read_as_zeros(tmp_path):
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
        layout[:] = h5py.VirtualSource("source.h5", "data", STACK.shape)
        file.create_virtual_dataset("exchange/data", layout)
    with pytest.raises(InputError, match=r"source\.h5.*missing"):
        describe(tmp_path / "virtual.h5")
    with h5py.File(tmp_path / "source.h5", "w") as file:
        file["data"] = STACK
    assert describe(tmp_path / "virtual.h5")["max"] == STACK.max()
    with h5py.File(tmp_path / "aborted.h5", "w") as file:
        file.create_dataset("exchange/data", (9000, 2000, 2000), "u2", chunks=(1, 2000, 2000))[0] = 1
    with pytest.raises(InputError, match="only 1 of its 9,000 chunks"):
        describe(tmp_path / "aborted.h5")


def test_missing_ome_planes(tmp_path):
    description = tifffile.OmeXml()
    description.addimage("uint16", (10, 16, 20), (10, 1, 1, 16, 20, 1), axes="ZYX")
    tifffile.imwrite(tmp_path / "a.tif", STACK, description=description.tostring(), metadata=None)
    with pytest.raises(InputError, match="2 of the 10 planes"):
        describe(tmp_path / "a.tif")


def test_colour_pickles_and_complex_values(tmp_path):
    tifffile.imwrite(tmp_path / "colour.tif", STACK[..., :3], photometric="rgb")
    np.save(tmp_path / "pickle.npy", np.array([{}, []], dtype=object))
    np.save(tmp_path / "complex.npy", STACK * 1j)
    for name, cause in (("colour.tif", "channels"), ("pickle.npy", "pickled"), ("complex.npy", "real numbers")):
        with pytest.raises(InputError, match=cause):
            describe(tmp_path / name)


def test_flats_of_another_size_or_swapped():
    with pytest.raises(InputError, match=r"16 × 19.*16 × 20"):
        sinocal.read(STACK, flat=STACK[..., 1:])
    with pytest.raises(InputError, match="swapped"):
        sinocal.read(STACK, flat=0 * STACK + 10, dark=0 * STACK + 4000)
