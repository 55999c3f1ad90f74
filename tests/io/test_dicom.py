"""DICOM as C-arms and gantries write it: what the header states is used, or named as set aside."""

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import encaps, uid
from pydicom.fileset import FileSet

import sinocal
from sinocal import InputError
from sinocal.io.images.dicom_start import is_bare_dicom
from sinocal.io.read import describe, open_source

STACK = np.random.default_rng(0).integers(500, 3000, (9, 8, 20)).astype(np.uint16)
ROWS, COLUMNS = np.mgrid[:40, :60]
SHADOWS = np.array([0.6 * np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 15 - 4 * v) ** 2) / 18) for v in range(7)])
LIGHT = 3000 * np.exp(-SHADOWS)
LOGARITHM = np.log(LIGHT) * 4095 / np.log(4095)
TO_LINEAR = 10 * np.exp(np.arange(4096) * np.log(4095) / 4095)


def jpeg_2000(frame):
    """Older versions of the encoder leave spare bytes after the end."""
    packed = bytes(imagecodecs.jpeg2k_encode(frame, codecformat="j2k", reversible=True))
    return packed[: packed.index(b"\xff\xd9") + 2]


ENCODERS = {
    uid.JPEGLosslessSV1: imagecodecs.ljpeg_encode,
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: jpeg_2000,
}


def item(**elements):
    about = pydicom.Dataset()
    about.update(elements)
    return [about]


def dataset(frames=STACK, kind=uid.XRayAngiographicImageStorage, **elements):
    (about,) = item(SOPClassUID=kind, SOPInstanceUID=uid.generate_uid())
    about.file_meta = pydicom.dataset.FileMetaDataset()
    about.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    if frames is not None:
        about.set_pixel_data(np.round(frames).astype(np.uint16), "MONOCHROME2", 12)
    about.update(elements)
    return about


def dicom(path, *arguments, **elements):
    dataset(*arguments, **elements).save_as(path, enforce_file_format=True)
    return path


def series(folder, number=1, frames=STACK, **elements):
    for view, frame in enumerate(frames):
        own = {"SeriesInstanceUID": f"1.2.{number}", "SeriesNumber": number, "InstanceNumber": view + 1}
        dicom(folder / f"IM{number}{view:02}", frame, **own, PositionerPrimaryAngle=10 * view, **elements)


def singles(folder, elements, name=lambda view: f"i{view}.dcm", views=range(9)):
    folder.mkdir(exist_ok=True)
    for view in views:
        dicom(folder / name(view), STACK[view % 9], **elements(view))
    return folder


def table(values, **elements):
    (about,) = item(**elements)
    about.add_new("LUTDescriptor", "US", [len(values), 0, 16])
    about.add_new("LUTData", "OW", np.round(values).astype("<u2").tobytes())
    return [about]


def follows(relationship, sign=None):
    return {"PixelIntensityRelationship": relationship, "PixelIntensityRelationshipSign": sign}


def images(given, **options):
    source = open_source(given, **options)
    return np.array([source.image(index) for index in range(source.count)])


def said(about):
    return " ".join([*about["notes"], *about["warnings"]])


STORED = {
    "rising": (LIGHT, follows("LIN", 1)),
    "rising, shown inverted": (LIGHT, {**follows("LIN", 1), "PhotometricInterpretation": "MONOCHROME1"}),
    "falling": (4095 - LIGHT, follows("LIN", -1)),
    "falling and rescaled": (4095 - LIGHT, {**follows("LIN", -1), "RescaleSlope": 2, "RescaleIntercept": -70}),
    "turned by its slope": (3500 - LIGHT, {**follows("LIN", -1), "RescaleSlope": -1, "RescaleIntercept": 3500}),
    "negated by its slope": (4095 - LIGHT, {**follows("LIN", -1), "RescaleSlope": -1, "RescaleIntercept": 0}),
    "falling, for display": (4095 - LIGHT, follows("DISP", -1)),
    "logarithm": (LOGARITHM, follows("LOG")),
    "logarithm, shown inverted": (LOGARITHM, {**follows("LOG"), "PhotometricInterpretation": "MONOCHROME1"}),
    "falling logarithm, no sign": (4095 - LOGARITHM, follows("LOG")),
    "the same, shown inverted": (4095 - LOGARITHM, {**follows("LOG"), "PhotometricInterpretation": "MONOCHROME1"}),
    "falling logarithm": (4095 - LOGARITHM, follows("LOG", -1)),
    "modality table": (LOGARITHM, {**follows("LOG"), "ModalityLUTSequence": table(TO_LINEAR)}),
    "falling table in a group": (
        4095 - LOGARITHM,
        {
            "SharedFunctionalGroupsSequence": item(
                FramePixelDataPropertiesSequence=item(**follows("LOG", -1)),
                PixelIntensityRelationshipLUTSequence=table(np.arange(4096), LUTFunction="TO_LOG")
                + table(TO_LINEAR[::-1], LUTFunction="TO_LINEAR"),
            )
        },
    ),
}


@pytest.mark.parametrize("name", STORED)
def test_every_way_to_store_the_beam_gives_one_attenuation(name, tmp_path):
    frames, elements = STORED[name]
    path = dicom(tmp_path / "run.dcm", frames, **elements)
    flat = dicom(tmp_path / "flat.dcm", frames[0] * 0 + frames[0, 0, -1], **elements)
    (folder := tmp_path / "views").mkdir()
    series(folder, frames=frames, **elements)
    for scan in (sinocal.read(path), sinocal.read(path, flat=flat), sinocal.read(folder)):
        assert np.abs(np.asarray(scan) - SHADOWS).max() < 0.004
        assert "The DICOM header says" in " ".join(scan.notes)
    assert np.abs(np.asarray(sinocal.read(path, transpose=True)) - SHADOWS.transpose(0, 2, 1)).max() < 0.004


def test_the_flag_overrides_the_header_and_each_frame_has_its_own_scale(tmp_path):
    scan = sinocal.read(dicom(tmp_path / "wrong", LIGHT, **follows("LIN", -1)), values="intensity")
    assert np.abs(np.asarray(scan) - SHADOWS).max() < 0.002
    assert "--values" not in " ".join(scan.notes)
    groups = [item(PixelValueTransformationSequence=item(RescaleSlope=k, RescaleIntercept=-k))[0] for k in range(1, 10)]
    path = dicom(tmp_path / "scaled", PerFrameFunctionalGroupsSequence=groups)
    assert np.array_equal(images(path), (STACK - 1.0) * np.arange(1, 10)[:, None, None])
    assert "DISP" in said(describe(dicom(tmp_path / "shown", **follows("DISP"))))


@pytest.mark.parametrize("with_flat", [False, True])
def test_monochrome1_is_named_and_inverted(with_flat, cross, tmp_path):
    light = np.round(cross.scan * (4000 / cross.scan.max()))
    path = dicom(tmp_path / "scan", 4095 - light, PhotometricInterpretation="MONOCHROME1")
    flat = dicom(tmp_path / "flat", light[:2] * 0 + 95, PhotometricInterpretation="MONOCHROME1")
    scan = sinocal.read(path, flat=flat if with_flat else None)
    assert np.nanstd(np.asarray(scan) + np.log(light)) < 1e-4
    assert "MONOCHROME1" in " ".join(scan.notes)
    assert "TIFF" not in " ".join(scan.notes)


def test_lengths_in_groups_that_vary_or_cannot_be_used(tmp_path):
    shared = item(FramePixelDataPropertiesSequence=item(ImagerPixelSpacing=[0.4, 0.2]))
    lengths = [item(DistanceSourceToDetector=1000 + 10 * k, DistanceSourceToIsocenter=700) for k in range(9)]
    groups = [item(XRayGeometrySequence=own)[0] for own in lengths]
    about = describe(
        dicom(tmp_path / "run", SharedFunctionalGroupsSequence=shared, PerFrameFunctionalGroupsSequence=groups)
    )
    keys = ("pixel_size", "pixel_aspect", "source_to_detector", "source_to_axis")
    assert [about[key] for key in keys] == [0.2, 2, 1040, 700]
    assert "between 1000 and 1080" in said(about)
    assert "1500 mm from the detector" in said(describe(dicom(tmp_path / "no pixel", RTImageSID=1500)))
    (folder := tmp_path / "portal").mkdir()
    for view, frame in enumerate(STACK):
        own = {"RTImageSID": 1500 + 100 * (view == 0), "RadiationMachineSAD": 1000}
        dicom(folder / f"{view}", frame, ImagePlanePixelSpacing=[0.4, 0.4], **own)
    assert [describe(folder)[key] for key in keys] == [0.4, 1, 1500, 1000]
    assert "between 1500 and 1600" in said(describe(folder))


@pytest.mark.parametrize(("first", "step", "lowest"), [(100, 20, -180), (-100, -20, -180), (300, 20, 0), (40, -20, 0)])
def test_angles_run_on_where_they_start_again(first, step, lowest, tmp_path):
    true = first + step * np.arange(9.0)
    stated = list((true - lowest) % 360 + lowest)
    groups = [item(PositionerPositionSequence=item(PositionerPrimaryAngle=angle))[0] for angle in stated]
    exposures = [item(ReferencedFrameNumber=k + 1, GantryAngle=angle)[0] for k, angle in enumerate(stated)]
    for elements in (
        {"PerFrameFunctionalGroupsSequence": groups},
        {"GantryAngle": first, "ExposureSequence": exposures[::-1]},
        {"PositionerPrimaryAngle": 0, "PositionerPrimaryAngleIncrement": stated},
        {"PositionerPrimaryAngle": first, "PositionerPrimaryAngleIncrement": [0] + [step] * 8},
        {"PositionerPrimaryAngle": 0, "PositionerSecondaryAngle": first, "PositionerSecondaryAngleIncrement": step},
    ):
        assert open_source(dicom(tmp_path / "run", **elements)).angles_deg == pytest.approx(true)
    (folder := tmp_path / "timed").mkdir()
    for view, frame in enumerate(STACK):
        dicom(
            folder / f"{view * 4 % 9}", frame, InstanceNumber=1, ContentTime=f"1200{view:02}", GantryAngle=stated[view]
        )
    assert open_source(folder).angles_deg == pytest.approx(true)


def test_angles_that_cannot_be_used_are_named(tmp_path):
    about = describe(dicom(tmp_path / "a", PositionerPrimaryAngle=5, PositionerPrimaryAngleIncrement=[0, 2, 4]))
    assert about["angles_deg"] is None
    assert "3 values for 9 frames" in said(about)
    both = {"PositionerPrimaryAngleIncrement": 10, "PositionerSecondaryAngleIncrement": 2}
    assert "changes by 16°" in said(describe(dicom(tmp_path / "b", **both)))


@pytest.mark.parametrize(
    "syntax", [uid.ExplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless, *ENCODERS]
)
def test_frames_are_whole_or_refused(syntax, tmp_path):
    about, path = dataset(), tmp_path / "run.dcm"
    if syntax == uid.RLELossless:
        about.compress(syntax)
    elif syntax in ENCODERS:
        about.PixelData = encaps.encapsulate([bytes(ENCODERS[syntax](frame)) for frame in STACK], 2)
        about["PixelData"].VR, about["PixelData"].is_undefined_length = "OB", True
    about.file_meta.TransferSyntaxUID = syntax
    about.save_as(path, enforce_file_format=True)
    assert np.array_equal(images(path), STACK)
    content = path.read_bytes()
    for end in (-14, -40, -500, len(content) // 2, 420):
        path.write_bytes(content[:end])
        with pytest.raises(InputError, match="cut short"):
            describe(path)
    if syntax.is_compressed:
        frames = list(encaps.generate_frames(about.PixelData, number_of_frames=9))
        for damaged in (frames[:-1], [*frames[:4], frames[4][:-30], *frames[5:]]):
            about.PixelData = encaps.encapsulate(damaged)
            about.save_as(path, enforce_file_format=True)
            with pytest.raises(InputError, match="cut short"):
                describe(path)


@pytest.mark.parametrize("suffix", ["", ".dcm", ".img"])
@pytest.mark.parametrize("meta", [False, True])
@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
def test_files_without_a_preamble(syntax, meta, suffix, tmp_path):
    for view, frame in enumerate(STACK):
        about, path = dataset(frame, uid.RTImageStorage, GantryAngle=30 * view), tmp_path / f"image{view}{suffix}"
        about.file_meta.TransferSyntaxUID = syntax
        about.save_as(path, enforce_file_format=True)
        content = path.read_bytes()
        path.write_bytes(content[132 if meta else 144 + int.from_bytes(content[140:144], "little") :])
    (tmp_path / "notes").write_text("Taken on Monday, with the small phantom.")
    assert np.array_equal(images(tmp_path), STACK)
    assert describe(tmp_path)["angles_deg"] == [0, 240]


def test_raw_counts_are_no_dicom():
    for dtype in ("<u2", ">u2", "<u4"):
        counts = np.random.default_rng(1).poisson(np.linspace(0, 9, 300)[:, None], (300, 512)).astype(dtype)
        assert not any(is_bare_dicom(row.tobytes()[:1024]) for row in counts)


def test_a_study_gives_its_one_scan(tmp_path):
    series(tmp_path)
    dicom(tmp_path / "A_report.dcm", None, uid.XRayRadiationDoseSRStorage, SeriesNumber=9)
    dicom(tmp_path / "PS1", None, uid.GrayscaleSoftcopyPresentationStateStorage)
    dicom(tmp_path / "SC1", STACK[0, :4], uid.SecondaryCaptureImageStorage, SeriesInstanceUID="1.2.1", SeriesNumber=1)
    series(tmp_path, 5, STACK[:1], SeriesDescription="Scout")
    assert np.array_equal(images(tmp_path), STACK)
    about = describe(tmp_path)
    assert about["angles_deg"] == [0, 80]
    assert all(name in said(about) for name in ("A_report.dcm", "PS1", "SC1", "Scout"))
    (tmp_path / "IM108").write_bytes((tmp_path / "IM108").read_bytes()[:400])
    with pytest.raises(InputError, match=r"IM108.* cut short"):
        describe(tmp_path)


def test_series_and_runs_are_never_joined(tmp_path):
    series(tmp_path)
    series(tmp_path, 2, STACK[:5] + 1, SeriesDescription="Fill run")
    with pytest.raises(InputError, match=r"2 DICOM series.*9 images.*5 images.*--dataset"):
        describe(tmp_path)
    for choice in ("2", "fill run", "1.2.2"):
        assert np.array_equal(images(tmp_path, dataset=choice), STACK[:5] + 1)
    with pytest.raises(InputError, match="no DICOM series '3'"):
        describe(tmp_path, dataset="3")
    (runs := tmp_path / "runs").mkdir()
    dicom(runs / "1", PositionerPrimaryAngle=0, PositionerPrimaryAngleIncrement=10)
    dicom(runs / "2", PositionerPrimaryAngle=90, PositionerPrimaryAngleIncrement=10)
    assert describe(runs)["angles_deg"] == [0, 170]
    dicom(runs / "2", PositionerPrimaryAngle=80, PositionerPrimaryAngleIncrement=-10)
    with pytest.raises(InputError, match="several runs"):
        describe(runs)


def test_times_order_the_frames_but_hide_nothing(tmp_path):
    def timed(view):
        return {"AcquisitionTime": f"2359{55 + view}" if view < 5 else f"00000{view}"}

    assert np.array_equal(images(singles(tmp_path / "midnight", timed)), STACK)
    assert np.array_equal(images(singles(tmp_path / "random", timed, lambda view: "qwertyuio"[view])), STACK)
    (tmp_path / "midnight/i4.dcm").rename(tmp_path / "midnight/preview.dcm")
    with pytest.raises(InputError, match="mixes preview"):
        describe(tmp_path / "midnight")
    assert "4 missing" in said(describe(tmp_path / "midnight/i*"))


@pytest.mark.parametrize("counter", ["AcquisitionNumber", "InstanceNumber"])
def test_sweeps_in_one_series_are_joined_only_if_they_run_on(counter, tmp_path):
    def sweeps(angle):
        def elements(view):
            number = view // 3 if counter == "AcquisitionNumber" else view % 3
            return {counter: number + 1, "AcquisitionTime": f"12000{view}", "GantryAngle": angle(view)}

        return describe(singles(tmp_path, elements, views=range(6)))

    with pytest.raises(InputError, match=r"several runs.*i3\.dcm"):
        sweeps(lambda view: 20 * (view % 3))
    assert sweeps(lambda view: 20 * view)["angles_deg"] == [0, 100]
    assert sweeps(lambda view: 10 * view + 50 * (view > 2))["angles_deg"] == [0, 100]
    assert "2 runs" in said(sweeps(lambda _: None))


def test_a_sign_that_only_some_files_state_is_named(tmp_path):
    folder = singles(tmp_path / "views", lambda view: follows("LOG", -1) if view else {}, views=range(3))
    doubts = " ".join(sinocal.read(folder, flat=dicom(tmp_path / "flat", **follows("LOG"))).warnings)
    assert "Only some files" in doubts
    assert "state no sign" in doubts


def test_numbers_with_commas_are_read_and_others_named(tmp_path):
    elements = {"ImagerPixelSpacing": [0.25, 0.25], "DistanceSourceToDetector": 1195.5, "DistanceSourceToPatient": 785}
    elements |= {"PositionerPrimaryAngle": -99.5, "PositionerPrimaryAngleIncrement": 20, "RescaleSlope": 1.75}
    content = (path := dicom(tmp_path / "run", **elements)).read_bytes()

    def spelt(mark, *numbers):
        changed = content
        for number in numbers:
            changed = changed.replace(number, number.replace(b".", mark))
        path.write_bytes(changed)
        return describe(path)

    about = spelt(b",", b"0.25\\0.25", b"1195.5", b"-99.5", b"1.75")
    assert [about[key] for key in ("pixel_size", "source_to_detector", "angles_deg")] == [0.25, 1195.5, [-99.5, 60.5]]
    assert about["max"] == 1.75 * STACK.max()
    about = spelt(b"?", b"1195.5", b"-99.5")
    for words in ("PositionerPrimaryAngle cannot", "DistanceSourceToDetector cannot", "from 0°", "distance to the det"):
        assert words in said(about)
    with pytest.raises(InputError, match="RescaleSlope"):
        spelt(b"?", b"1.75")


def test_single_frames_have_a_secondary_angle_too(tmp_path):
    def arm(primary):
        own = lambda v: {"PositionerPrimaryAngle": primary(v), "PositionerSecondaryAngle": 10 * v - 40}  # noqa: E731
        return describe(singles(tmp_path, own, views=range(4)))

    for about in (arm(lambda _: 0), arm(lambda view: 90 + view % 2 / 10)):
        assert about["angles_deg"] == [-40, -10]
        assert "set aside" not in said(about)
    assert "no circle" in said(arm(lambda view: 20 * view))


def test_steps_that_gather_speed_are_no_offsets(tmp_path):
    def run(values, **elements):
        frames = np.resize(STACK, (len(values), 2, 20))
        elements |= {"PositionerPrimaryAngle": -100, "PositionerPrimaryAngleIncrement": list(values)}
        return open_source(dicom(tmp_path / "run", frames, **elements))

    ramp = [0, 0.3, 0.7, 1.1]
    for steps in (ramp + [1.5] * 5, ramp + [1.5] * 129, ramp + [1.5, 1.52, 1.49] * 9 + ramp[:0:-1]):
        for signed in (np.array(steps), -np.array(steps)):
            assert run(signed).angles_deg == pytest.approx(np.cumsum(signed) - 100)
            assert run(np.cumsum(signed).round(2)).angles_deg == pytest.approx(np.cumsum(signed) - 100)
    assert run([0, 10, 20, 30] + [40] * 20).angles_deg[-1] == -60
    assert "Direction (CC)" in " ".join(run([0, 5, 10], PositionerPrimaryAngleDirection="CC").notes)


def test_flats_may_be_several_series_but_views_may_not(tmp_path):
    def fresh(number):
        return lambda view: {"SeriesInstanceUID": f"1.2.{view}", "SeriesNumber": number(view)}

    path, flats = dicom(tmp_path / "run"), singles(tmp_path / "open", fresh(lambda view: view), views=range(2))
    assert "2 flat frames" in " ".join(sinocal.read(path, flat=flats).notes)
    series(flats, 7, STACK[:3])
    assert "differ in length" in " ".join(sinocal.read(path, flat=flats).warnings)
    study = singles(tmp_path / "study", fresh(lambda view: 1 + view // 3), views=range(6))
    with pytest.raises(InputError, match=r"2 DICOM series.*--dataset"):
        describe(study)
    assert np.array_equal(images(study, dataset="2"), STACK[3:6])
    for number in (lambda view: view, lambda _: 1):
        assert describe(singles(study, fresh(number), views=range(6)))["views"] == 6


def test_a_stump_of_a_frame_and_a_needless_dataset_are_named(tmp_path):
    series(tmp_path, frames=STACK[:4])
    (tmp_path / "IM103").write_bytes(bytes(100))
    assert "IM103" in " ".join(describe(tmp_path)["warnings"])
    (folder := tmp_path / "tiff").mkdir()
    for view in range(3):
        tifffile.imwrite(folder / f"{view}.tif", STACK[view])
    assert "--dataset was ignored" in " ".join(describe(folder, dataset="2")["warnings"])


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dicomdir_leads_to_its_frames(tmp_path):
    study = {"PatientID": "1", "PatientName": "", "StudyDate": "20200101", "StudyTime": "12", "StudyID": "1"}
    study |= {"StudyInstanceUID": "1.2", "SeriesInstanceUID": "1.2.1", "SeriesNumber": 1, "Modality": "XA"}
    files = FileSet()
    for view in (3, 1, 0, 2):
        files.add(dataset(STACK[view], InstanceNumber=view + 1, **study))
    files.write(tmp_path)
    assert np.array_equal(images(tmp_path), STACK[:4])
    assert np.array_equal(images(tmp_path / "DICOMDIR"), STACK[:4])


def test_the_reference_forms(reference):
    forms = reference / "forms"
    for name, cause in (("dicom-jpeg-cut-off/run.dcm", "cut short"), ("dicom-two-series/study", "2 DICOM series")):
        with pytest.raises(InputError, match=cause):
            describe(forms / name)
    for name, angles in (
        ("dicom-dose-report/study", [-100, 50]),
        ("enhanced-xa-past-180/run.dcm", [100, 300]),
        ("dicom-without-preamble/portal", [0, 300]),
    ):
        assert describe(forms / name)["angles_deg"] == angles
    about = describe(forms / "enhanced-xa-lengths/run.dcm")
    assert [about[key] for key in ("pixel_size", "source_to_axis", "source_to_detector")] == [0.308, 785, 1195]
    for name in ("dicom-values-fall-with-the-beam", "dicom-logarithmic"):
        assert sinocal.calibrate(forms / name / "run.dcm").markers.height == pytest.approx(0.6, abs=0.05)
