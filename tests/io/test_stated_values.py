"""What an mdoc file or a lab scanner states is used, or a message says why not."""

import mrcfile
import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.io.read import describe

STACK = np.random.default_rng(0).integers(500, 3000, (9, 6, 20)).astype(np.uint16)
RISING, SYMMETRIC = 3.0 * np.arange(-4, 5), [0, 3, -3, 6, -6, 9, -9, 12, -12]
NIKON = """[XTekCT]\nName=p\nSrcToObject=70\nSrcToDetector=900\nDetectorPixelSizeX=0.2\nDetectorPixelSizeY=0.2
Projections=9\nInitialAngle=0\nAngularStep=40\n"""
BRUKER = """[System]\nScanner=SkyScan\nCamera Pixel Size (um)=9\n[Acquisition]\nFilename Prefix=p_\nNumber of Files=9
Object to Source (mm)=70\nCamera to Source (mm)=200\nRotation Step (deg)=20\n"""


def said(about):
    return " ".join(about["notes"] + about["warnings"])


def series(folder, head="", section="", angles=RISING, name="s.mrc", mdoc="s.mdoc", numbers=range(99)):
    views = (f"[ZValue = {z}]\nTiltAngle = {angle}\n{section}\n" for z, angle in zip(numbers, angles, strict=False))
    (folder / mdoc).write_text(f"{head}\n{''.join(views)}")
    mrcfile.write(folder / name, STACK, overwrite=True)
    return describe(folder / name)


@pytest.mark.parametrize(
    ("title", "rotation", "tilt"),
    [
        ("TiltAxisAngle = -175.30", 85.3, -85.3),
        ("TiltAxisAngle = 175.30", 94.7, -94.7),
        ("TiltAxisAngle = -85.30", 175.3, -85.3),
        ("TiltAxisAngle = -94.70", -4.7, 94.7),
        ("TiltAxisAngle = 40.00", 175.3, None),
        ("Tilt axis angle = 40.0", 175.3, -40),
        ("Tilt axis angle = 40.0", "NaN", -40),
    ],
)
def test_each_way_to_state_the_axis(title, rotation, tilt, tmp_path):
    about = series(tmp_path, f"[T =  {title}  Binning = 1]", f"RotationAngle = {rotation}")
    assert about["axis_tilt_deg"] == (tilt and pytest.approx(tilt))
    assert ("--axis-tilt" in said(about)) == (tilt is None)


@pytest.mark.parametrize(
    ("head", "name", "mdoc", "tilt"),
    [
        ("ImageFile = X:\\data\\raw.mrc", "s.st", "s.mdoc", None),
        ("ImageFile = renamed.mrc", "s.st", "s.mdoc", -85),
        ("ImageFile = raw.mrc", "s.mrc", "s.mrc.mdoc", -85),
        ("", "s.ali", "s.mdoc", None),
        ("", "s_ali.mrc", "s_ali.mrc.mdoc", None),
        ("ImageSize = 12 40", "s.mrc", "s.mdoc", None),
        ("ImageFile = gone.mrc\nImageSize = 4096 4096", "s.mrc", "s.mdoc", None),
        ("ImageSize = 40 12", "s.mrc", "s.mdoc", -85),
    ],
)
def test_another_stacks_mdoc_gives_no_axis_and_only_ordered_angles(head, name, mdoc, tilt, tmp_path):
    (tmp_path / "raw.mrc").touch()
    for angles, ends in ((RISING, [-12, 12]), (SYMMETRIC, tilt and [0, -12])):
        about = series(tmp_path, f"{head}\n[T = Tilt axis angle = 85]", "", angles, name, mdoc)
        assert (about["axis_tilt_deg"], about["angles_deg"]) == (tilt, ends)
        assert ("set aside" in said(about)) == (tilt is None)


def test_sections_that_were_deleted_with_their_views_or_without(tmp_path):
    assert series(tmp_path, numbers=[0, 1, 2, 4, 5, 6, 7, 9, 10])["angles_deg"] == [-12, 12]
    about = series(tmp_path, angles=RISING[1:])
    assert about["angles_deg"] is None and "lists 8 views, but s.mrc has 9" in said(about)


def test_an_aborted_series_and_an_mdoc_of_another_name(tmp_path):
    assert series(tmp_path, angles=[*RISING, ""])["angles_deg"] == [-12, 12]
    about = series(tmp_path, name="t.st", mdoc="t.mrc.mdoc")
    assert about["angles_deg"] is None and "t.mrc.mdoc is named for another stack" in said(about)


def test_a_frame_set_is_no_tilt_series(tmp_path):
    about = series(tmp_path, "[FrameSet = 0]\nTiltAngle = 3", angles=[])
    assert about["angles_deg"] is None and "frames of one exposure" in said(about)
    with pytest.raises(sinocal.InputError, match="frames of one exposure"):
        sinocal.calibrate(STACK, angles=tmp_path / "s.mdoc")


def scanner(folder, name, text):
    (folder / name).write_text(text)
    for number, frame in enumerate(STACK, name.endswith("xtekct")):
        tifffile.imwrite(folder / f"p_{number:04}.tif", frame)
    return folder / name


def table(numbers, angles, head="Projections\tFrames\n9\t1\nProjection\tAngle(deg)\n"):
    return head + "".join(f"{number}\t{angle}\t0.5\n" for number, angle in zip(numbers, angles, strict=False))


STEPS = 40.0 * np.arange(9)


@pytest.mark.parametrize(
    ("text", "angles", "warning"),
    [
        (table(range(1, 10), STEPS + 0.5), STEPS + 0.5, None),
        (table(range(1, 10), STEPS + 0.5).replace("\t", '";"').replace(".", ","), STEPS + 0.5, None),
        (table(range(9), STEPS + 0.5), STEPS + 0.5, None),
        (table(range(1, 10), (STEPS + 200) % 360), STEPS + 200, None),
        (table(range(1, 9), STEPS + 0.5), STEPS + 0.5, "no usable angle for frame 9"),
        (table(range(1, 10), [*STEPS[:-1], 3]), STEPS, "no usable angle for frame 9"),
        (table(range(1, 10), 0 * STEPS), STEPS, "The table was set aside"),
        (table([1, 2], STEPS + 0.5), STEPS, "frames 3–9, so it was set aside"),
        (table(range(1, 10), STEPS[::-1]), STEPS, "steps of -40°, but p.xtekct states 40°. The table was set aside"),
        (table(range(1, 10), -STEPS % 360), STEPS, "The table was set aside"),
        (table(range(1, 10), STEPS / 2), STEPS / 2, "steps of 20°, but p.xtekct states 40°. The table was used"),
    ],
)
def test_a_table_of_angles(text, angles, warning, tmp_path):
    (tmp_path / "_ctdata.txt").write_text(text)
    scan = sinocal.read(scanner(tmp_path, "p.xtekct", NIKON))
    assert scan.angles_deg == pytest.approx(angles)
    assert ["_ctdata.txt" in one and warning in one for one in scan.warnings] == [True] * bool(warning)


def test_the_fuller_table_wins_and_a_huge_one_is_not_read(tmp_path):
    (tmp_path / "_ctdata.txt").write_text(table(range(1, 8), STEPS + 1))
    (tmp_path / "p.ang").write_text(table(range(1, 10), STEPS + 2, "Proj\tAngle(deg)\n"))
    path = scanner(tmp_path, "p.xtekct", NIKON)
    assert describe(path)["angles_deg"] == [2, 322]
    with (tmp_path / "p.ang").open("ab") as file:
        file.truncate(2**26 + 1)
    with pytest.raises(sinocal.InputError, match=r"p\.ang is larger than 64 MiB"):
        describe(path)


@pytest.mark.parametrize(
    ("name", "line", "ends", "words"),
    [
        ("p_.log", "Rotation Direction=CC\nNumber of connected scans=1", [0, 160], None),
        ("p_.log", "Rotation Direction=CW\nScanning Start Angle=10", [10, -150], "falling angles"),
        ("p_.log", "Rotation Direction=left", [0, 160], "'left' in p_.log is unknown"),
        ("p_.log", "Number of connected scans=4\nCurrent scan number=2", [0, 160], "part 2 of 4 connected scans"),
        ("p_.log", "Scanning Trajectory=SPIRAL", [0, 160], "--start"),
        ("p_.log", "Number Of Horizontal Offset Positions=2", [0, 160], "not joined"),
        ("p_.log", "CameraXYRatio=0.99", [0, 160], "--pixel-aspect"),
        ("p_.log", "Image Pixel Size (um)=3.15\nNumber of Rows=6\nNumber of Columns=20", [0, 160], None),
        ("p_.log", "Image Pixel Size (um)=6.3", [0, 160], "6.3 µm, but its camera and distances give 3.15"),
        ("p.xtekct", "DetectorPixelsX=40\nDetectorPixelsY=12", [0, 320], "give --pixel-size 0.4"),
        ("p.xtekct", "ObjectTilt=0\nCentreOfRotationTop=0.0", [0, 320], None),
        ("p.xtekct", "ObjectTilt=-30", [0, 320], "ObjectTilt of 30°"),
        ("p.xtekct", "CentreOfRotationTop=0.4", [0, 320], "sinocal measures that: CentreOfRotationTop"),
    ],
)
def test_a_scanners_further_words(name, line, ends, words, tmp_path):
    about = describe(scanner(tmp_path, name, (BRUKER if name.endswith("log") else NIKON) + line))
    assert about["angles_deg"] == ends
    # The order of the files and the source of the angles are always noted.
    assert len(about["notes"] + about["warnings"]) == 2 + bool(words) and (words or "") in said(about)


@pytest.mark.parametrize(
    ("form", "key", "value", "words"),
    [
        ("tomo5-axis-in-its-sections/series.mrc", "axis_tilt_deg", -83, ""),
        ("tomo5-axis-of-the-other-sign/series.mrc", "axis_tilt_deg", -83, ""),
        ("aligned-stack-beside-raw-mdoc/series.ali", "axis_tilt_deg", None, "describes series.mrc"),
        ("mdoc-of-a-frame-set/stack.mrc", "angles_deg", None, "one exposure"),
        ("bruker-clockwise/bone", "angles_deg", [0, -200], "CW"),
        ("bruker-connected/bone/bone.log", "views", 10, "other parts"),
        (
            "nikon-table-short-of-a-row/gear",
            "angles_deg",
            [0.037, 329.867],
            "_ctdata.txt has no usable angle for frame 8",
        ),
        ("nikon-table-against-its-step/gear", "angles_deg", [0, 330], "gear.ang"),
    ],
)
def test_the_reference_forms(reference, form, key, value, words):
    about = describe(reference / "forms" / form)
    assert about[key] == (value and pytest.approx(value)) and words in said(about)


def test_a_fit_far_from_the_nominal_tilt_names_both(reference):
    path = reference / "forms/axis-far-from-its-mdoc/series.mrc"
    (warning,) = sinocal.calibrate(path).warnings
    assert "is 4.0°, not the nominal -75°" in warning
    assert not sinocal.calibrate(path, axis_tilt=-179).warnings
