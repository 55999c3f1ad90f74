"""Folders, electron microscopes, DICOM and lab scanners, as they are really written."""

import shutil
import struct

import imagecodecs
import imageio.v3 as iio
import mrcfile
import numpy as np
import pydicom
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import encaps, uid

import sinocal
from sinocal import InputError
from sinocal.api.phantoms import simulate_scene
from sinocal.io.read import describe
from trials.scenes import cone_scene

STACK = np.random.default_rng(0).integers(500, 3000, (9, 6, 20)).astype(np.uint16)
TEXTS = {
    "part.xtekct": """[XTekCT]
Name=part
InputSeparator=_
SrcToObject=76.75
SrcToDetector=1127.5
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.2
Projections=9
InitialAngle=3.5
AngularStep=30
Units=mm
""",
    "part.log": """[System]
Scanner=SkyScan1172
Camera Pixel Size (µm)=  100.00
[Acquisition]
Filename Prefix=part_
Number of Files= 9
Camera binning=2x2
Object to Source (mm)=76.750
Camera to Source (mm)=1127.500
Rotation Step (deg)=30.000
[Reconstruction]
Rotation Step (deg)=1
""",
    "part.pca": """[Geometry]
FDD=1127.5
FOD=76.75
[CalibValue]
NumberImages=18
[CT]
NumberImages=9
RotationSector=270.0
[Detector]
PixelsizeX=0.2
""",
    "part.mrc.mdoc": "PixelSpacing = 2.5\n[T = Tilt axis angle = 85.5, binning = 1]\n"
    + "".join(f"[ZValue = {view}]\nTiltAngle = {30.0 * view}\n" for view in range(9)),
}


def instrument(folder, name, content=None, stack=STACK):
    """What to point sinocal at."""
    (folder / name).write_bytes(TEXTS[name].encode() if content is None else content)
    if name.endswith("mdoc"):
        mrcfile.write(folder / "part.mrc", stack, overwrite=True)
        return folder / "part.mrc"
    for number, frame in enumerate(stack, not name.endswith("log")):
        tifffile.imwrite(folder / f"part_{number:04}.tif", frame)
    for preview in ("part_arc.tif", "part_rec0001.tif", "part_spr.bmp"):
        iio.imwrite(folder / preview, np.zeros((4, 4), np.uint8))
    return folder / name


def assert_stack(path, stack=STACK):
    assert np.array_equal(sinocal.read(path, values="attenuation"), stack)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(("ending", "mark"), [("\n", "."), ("\r\n", ","), ("\r", ".")])
def test_an_instruments_file_in_every_spelling(name, encoding, ending, mark, tmp_path):
    path = instrument(tmp_path, name, TEXTS[name].replace("\n", ending).replace(".", mark).encode(encoding))
    about, first = describe(path), 3.5 * name.endswith("xtekct")
    assert_stack(path)
    assert about["angles_deg"] == pytest.approx([first, first + 240])
    assert not about["warnings"]
    if name.endswith("mdoc"):
        assert about["axis_tilt_deg"] == -85.5
    else:
        assert [about[k] for k in ("pixel_size", "source_to_axis", "source_to_detector")] == [0.2, 76.75, 1127.5]
        assert describe(tmp_path) == about


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    return {name: instrument(tmp_path_factory.mktemp("instrument"), name) for name in TEXTS}


@settings(max_examples=400)
@given(
    st.sampled_from(sorted(TEXTS)),
    st.integers(0, 500),
    st.lists(st.tuples(st.integers(0, 300), st.sampled_from([*b"09-.,e=[]\n \0\xff/"])), max_size=3),
)
def test_a_damaged_instruments_file_gives_no_traceback(folders, name, length, changes):
    content = bytearray(TEXTS[name].encode()[:length])
    for place, value in changes if content else ():
        content[place % len(content)] = value
    (folders[name].parent / name).write_bytes(content)
    try:
        assert describe(folders[name])["views"] == 9
    except InputError as error:
        assert "part" in str(error)


def test_a_missing_frame_keeps_the_others_angles_and_measured_angles_win(tmp_path):
    path = instrument(tmp_path, "part.xtekct")
    (tmp_path / "part_0003.tif").unlink()
    scan = sinocal.read(path)
    assert scan.angles_deg[:3] == pytest.approx([3.5, 33.5, 93.5])
    assert "describes 9 views, but there are 8" in " ".join(scan.warnings)
    rows = "".join(f"{number}\t{31 * number},5\t0.1\r\n" for number in range(1, 10))
    (tmp_path / "_ctdata.txt").write_text(f"Projections\tFrames\n9\t1\nProjection\tAngle(deg)\tTime(s)\n{rows}")
    assert sinocal.read(path).angles_deg[:3] == pytest.approx([31.5, 62.5, 124.5])


def test_a_scanners_values_serve_the_calibration_and_flags_override_them(tmp_path):
    simulation = simulate_scene(cone_scene(1, views=40, span=351), 1)
    far = 0.2 * simulation.truth.source_to_detector
    text = TEXTS["part.xtekct"].replace("=9", "=40").replace("=30", "=9").replace("1127.5", str(far))
    instrument(tmp_path, "part.xtekct", text.replace("76.75", str(far / 4)).encode(), simulation.scan)
    found = sinocal.calibrate(tmp_path)
    assert (found.geometry, found.unit, found.warnings) == ("cone", "mm", ())
    assert [found.source_to_detector, found.source_to_axis] == pytest.approx([far, far / 4], rel=0.01)
    found = sinocal.calibrate(tmp_path, pixel_size=0.4, source_to_detector=2 * far, source_to_axis=far)
    assert [found.source_to_detector, found.source_to_axis] == pytest.approx([2 * far, far], rel=0.01)


@pytest.mark.parametrize(
    ("name", "frame", "views", "angles", "lengths"),
    [
        (
            "nikon/radiogram.xtekct",
            "SNO20160626_R20_00_025Cu_{:04}.tif",
            range(1, 3143),
            [3.365, 363.25],
            [0.2, 76.751, 1127.464],
        ),
        ("bruker/Control01.log", "Control01{:08}.tif", range(3979), [0, 198.9], [0.0088, 40.03, 212.399]),
    ],
)
def test_real_scanners_files(reference, name, frame, views, angles, lengths, tmp_path):
    path = shutil.copy(reference / "scanners" / name, tmp_path)
    with pytest.raises(InputError, match=frame[:9]):
        describe(path)
    for number in views:
        tifffile.imwrite(tmp_path / frame.format(number), STACK[0])
    about = describe(path)
    assert about["views"] == len(views)
    assert about["angles_deg"] == pytest.approx(angles, abs=1e-3)
    assert [about[k] for k in ("pixel_size", "source_to_axis", "source_to_detector")] == pytest.approx(
        lengths, rel=1e-5
    )


def test_a_real_txrm_whole_and_damaged(reference, tmp_path):
    whole, random = (reference / "scanners/zeiss/txrm_test_chip_tomo.txrm").read_bytes(), np.random.default_rng(0)
    (path := tmp_path / "chip.txrm").write_bytes(whole)
    about = describe(tmp_path)
    assert [about[key] for key in ("views", "rows", "columns", "source_to_detector")] == [7, 256, 256, None]
    assert [about["mean"], *about["angles_deg"]] == pytest.approx([86.08, -45.02, 44.99], abs=0.01)
    for length in random.integers(8, 0.9 * len(whole), 12):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"chip\.txrm"):
            describe(path)


def test_an_ome_set_gives_each_frame_once_in_its_own_order(tmp_path):
    names = [f"{letter}.ome.tif" for letter in "ibcdefgha"]
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    for z, name in enumerate(names):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="20" SizeY="6" '
            f'SizeZ="9" SizeC="1" SizeT="1"><Channel ID="Channel:0:0"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / name, STACK[z], description=xml, metadata=None)
    assert_stack(tmp_path)
    assert_stack(tmp_path / "[bc].ome.tif", STACK[1:3])
    (tmp_path / "d.ome.tif").unlink()
    with pytest.raises(InputError, match="1 of the 9 planes"):
        describe(tmp_path)


def test_split_stacks_and_mrc_frames_beside_previews(tmp_path):
    for kind in ("imagej", "mrc"):
        (tmp_path / kind).mkdir()
    for index, frame in enumerate(STACK):
        about = "ImageJ=1.53\nimages=9\nslices=9\n"
        tifffile.imwrite(tmp_path / f"imagej/p{index}.tif", frame, description=about, metadata=None)
        mrcfile.write(tmp_path / f"mrc/ts_{index:03}_{3.0 * index - 12}.mrc", frame.astype(np.float32))
        iio.imwrite(tmp_path / f"mrc/ts_{index:03}.png", frame)
    assert_stack(tmp_path / "imagej")
    assert_stack(tmp_path / "mrc")


def dicom(path, frames, syntax=uid.ExplicitVRLittleEndian, **elements):
    about = pydicom.Dataset()
    about.SOPClassUID, about.SOPInstanceUID = uid.XRayAngiographicImageStorage, uid.generate_uid()
    about.set_pixel_data(frames, "MONOCHROME2", 16)
    about.update(elements)
    if syntax == uid.RLELossless:
        about.compress(syntax)
    elif syntax == uid.JPEGLosslessSV1:
        about.PixelData = encaps.encapsulate([imagecodecs.ljpeg_encode(frame) for frame in frames])
        about["PixelData"].VR, about["PixelData"].is_undefined_length = "OB", True
    about.file_meta.TransferSyntaxUID = syntax
    about.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("steps", [[2.5], [2.5 * view for view in range(9)]])
@pytest.mark.parametrize(
    "syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.RLELossless, uid.JPEGLosslessSV1]
)
def test_a_c_arms_run(syntax, steps, tmp_path):
    known = {"ImagerPixelSpacing": [0.3, 0.3], "DistanceSourceToDetector": 1200, "DistanceSourceToPatient": 785}
    dicom(
        path := tmp_path / "run",
        STACK,
        syntax,
        PositionerPrimaryAngle=-100,
        PositionerPrimaryAngleIncrement=steps,
        **known,
    )
    about = describe(path)
    assert_stack(path)
    assert [about[k] for k in ("pixel_size", "source_to_axis", "source_to_detector")] == [0.3, 785, 1200]
    assert about["angles_deg"] == [-100, -80]
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="cut short"):
        describe(path)


def test_a_gantrys_frames_follow_their_numbers(tmp_path):
    for number, frame in enumerate(STACK):
        elements = {"InstanceNumber": number + 1, "GantryAngle": (340 + 5 * number) % 360, "RescaleIntercept": -100}
        dicom(tmp_path / f"1.2.{number * 7 % 9}.{number % 2}", frame + 100, RescaleSlope=1, **elements)
    assert_stack(tmp_path)
    assert describe(tmp_path)["angles_deg"] == [340, 380]


def test_old_mrc_bytes_and_modes_that_are_not_read(tmp_path):
    values = (STACK // 12).astype(np.uint8)
    mrcfile.write(path := tmp_path / "old.st", values.view(np.int8))
    content = bytearray(path.read_bytes())
    content[76:84] = struct.pack("<ff", values.min(), values.max())
    path.write_bytes(content)
    assert describe(path)["mean"] == pytest.approx(values.mean())
    for mode, cause in ((4, "complex"), (16, "colours"), (101, "4-bit"), (77, "unknown")):
        content[12:16] = struct.pack("<i", mode)
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"mode {mode}.*{cause}"):
            describe(path)


def test_wrapped_counts_are_mended_and_small_negative_ones_are_not(cross, tmp_path):
    counts = (cross.scan * (60000 / cross.scan.max())).astype(np.uint16)
    tifffile.imwrite(tmp_path / "scan.tif", counts.view(np.int16))
    scan = sinocal.read(tmp_path / "scan.tif")
    assert np.array_equal(scan, sinocal.read(counts), equal_nan=True)
    assert "unsigned" in " ".join(scan.notes)
    assert describe(tmp_path / "scan.tif")["min"] < 0
    assert "unsigned" not in " ".join(sinocal.read(STACK.astype(np.int16) - 1000).notes)


def test_frames_with_the_wrong_shutter():
    flat, dark = np.full((4, 6, 20), 4000), np.full((5, 6, 20), 100)
    flat[3], dark[0], dark[1] = 100, 4000, 1500
    scan = sinocal.read(STACK, flat=flat, dark=dark)
    assert np.asarray(scan) == pytest.approx(-np.log((STACK - 100) / 3900), abs=1e-5)
    assert [warning[:17] for warning in scan.warnings] == ["1 of the 4 flat f", "2 of the 5 dark f"]
