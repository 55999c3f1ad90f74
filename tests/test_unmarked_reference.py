"""--rig none on scans that this project's renderer did not make, and on public measured data."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import sinocal


def spread(errors, angle_deg, constant=True):
    """The mean error, less a translation of the object and perhaps a constant."""
    angle = np.radians(angle_deg)
    basis = np.column_stack([np.cos(angle), np.sin(angle), constant + 0 * angle])
    return np.abs(errors - basis @ np.linalg.lstsq(basis, errors)[0]).mean()


@pytest.mark.parametrize(("name", "limit"), [("bare-whole", 0.1), ("bare-truncated", 0.3), ("bare-3d", 0.1)])
def test_rendered_scans(reference, name, limit):
    angle, shift, _ = np.loadtxt(reference / "rough" / name / "truth.csv", delimiter=",", skiprows=1).T
    found = sinocal.calibrate(reference / "rough" / name / "counts.tif", rig="none", angles=angle)
    error = spread(found.shift_px - shift, angle, constant=False)
    assert found.ok.all() and error < min(limit, 0.05 + 2 * found.shift_std_px.mean())


@pytest.mark.parametrize(("columns", "limit"), [(slice(None), 0.15), (slice(160, 480), 0.5)])
def test_jitter_is_found_in_the_tooth(reference, columns, limit):
    scan = sinocal.read(reference / "measured/tooth/tooth.h5")
    jitter = np.random.default_rng(5).uniform(-4, 4, scan.views)
    moved = np.array(
        [ndimage.shift(row, by, mode="nearest") for row, by in zip(scan.sinogram(0, 0), jitter, strict=True)]
    )
    found = sinocal.calibrate(moved[:, columns], rig="none", angles=scan.angles_deg)
    assert found.ok.all() and spread(found.shift_px - jitter, scan.angles_deg) < limit


def test_the_tooth_has_its_centre(reference):
    found = sinocal.calibrate(reference / "measured/tooth/tooth.h5", rig="none", steady=True)
    assert found.rotation_centre_px == pytest.approx(296, abs=0.5)


@pytest.mark.parametrize(("name", "centre"), [("grains-stack", 99.4), ("pin-stack", 85.9)])
def test_steady_stacks_have_their_centre_and_stand_upright(reference, name, centre):
    folder = reference / "measured" / name
    files = {"flat": folder / "flat.tif", "dark": folder / "dark.tif", "angles": folder / "angles.txt"}
    found = sinocal.calibrate(folder / "counts.tif", rig="none", steady=True, **files)
    assert found.ok.all() and abs(found.rotation_centre_px - centre) < 0.3 and abs(found.axis_tilt_deg) < 0.5


def test_shifts_added_to_the_needle_are_found_again(reference):
    stack, angle = (
        np.asarray(sinocal.read(reference / "measured/needle/stack.tif")),
        reference / "measured/needle/angles.txt",
    )
    added = np.random.default_rng(5).uniform(-4, 4, (len(stack), 2))
    moved = np.array([ndimage.shift(view, by, mode="nearest") for view, by in zip(stack, added, strict=True)])
    before, after = (sinocal.calibrate(scan, rig="none", angles=angle) for scan in (stack, moved))
    assert before.ok.all() and after.ok.all()
    assert spread(after.vertical_shift_px - before.vertical_shift_px - added[:, 0], before.angle_deg) < 0.15
    assert np.std(after.shift_px - before.shift_px - added[:, 1]) < 0.15


def test_the_error_bars_cover_what_scatter_does_to_the_neutron_rods(reference):
    found = sinocal.calibrate(reference / "measured/neutron-rods/sinogram.tif", rig="none", angles="0:360")
    # The stage is steady.
    assert found.shift_px.std() < min(1.5 * found.shift_std_px.mean(), 1)


def test_a_neutron_beam_s_slight_divergence_makes_no_cone(reference):
    path = reference / "measured/neutron-rods/sinogram.tif"
    found = sinocal.calibrate(path, rig="none", angles="0:360", steady=True)
    assert found.geometry == "parallel" and found.rotation_centre_px == pytest.approx(245, abs=0.4)


@pytest.mark.parametrize(
    ("file", "centre", "tolerance"),
    [("cell/phase.tif", 69.9, 0.4), ("basalt/sinogram.tif", 312.1, 0.6), ("scanning-probe/counts.tif", 44.5, 0.4)],
)
def test_scans_that_are_no_clean_line_integrals_have_their_centre(reference, file, centre, tolerance):
    path = reference / "measured" / file
    found = sinocal.calibrate(path, rig="none", angles=path.with_name("angles.txt"), steady="probe" not in file)
    assert found.ok.all() and abs(found.rotation_centre_px - centre) < tolerance and found.rotation_centre_std_px < 1


@pytest.mark.parametrize(("name", "arc", "centre"), [("lab-bones", 239.2, 75.06), ("lab-jaw", 248, 75.0)])
def test_a_short_scan_that_is_told_as_half_a_turn_gets_its_arc(reference, name, arc, centre):
    found = sinocal.calibrate(reference / "measured" / name / "counts.tif", rig="none", steady=True, angles="0:180")
    assert np.ptp(found.angle_deg) == pytest.approx(arc, rel=0.03) and "not the stated 180°" in found.warnings[0]
    assert found.rotation_centre_px == pytest.approx(centre, abs=0.3)
    assert np.array_equal(found.nominal_angle_deg, np.linspace(0, 180, found.views))


def test_the_right_angles_of_a_binned_scan_are_left_alone(reference):
    folder = reference / "measured/pin-stack"
    stack = np.asarray(sinocal.read(folder / "counts.tif", flat=folder / "flat.tif", dark=folder / "dark.tif"))
    binned, angles = stack[:, :134].reshape(91, 67, 2, 80, 2).mean(axis=(2, 4)), np.loadtxt(folder / "angles.txt")
    found = sinocal.calibrate(binned, rig="none", steady=True, angles=angles, values="attenuation")
    assert np.array_equal(found.angle_deg, angles) and found.rotation_centre_px == pytest.approx(42.7, abs=0.15)


def test_a_short_arc_of_the_pin_stands_upright(reference):
    folder = reference / "measured/pin-stack"
    stack = np.asarray(sinocal.read(folder / "counts.tif", flat=folder / "flat.tif", dark=folder / "dark.tif"))
    found = sinocal.calibrate(stack[:58], rig="none", steady=True, angles="0:114", values="attenuation")
    assert abs(found.axis_tilt_deg) < min(2 * found.axis_tilt_std_deg, 2)
    assert abs(found.rotation_centre_px - 85.9) < 0.3 + 2 * found.rotation_centre_std_px


def test_the_rods_full_turn_is_found_though_shifts_could_make_up_for_half_of_one(reference):
    found = sinocal.calibrate(reference / "measured/neutron-rods/sinogram.tif", rig="none", angles="0:180")
    assert found.angle_deg[-1] == pytest.approx(360, abs=1) and found.rotation_centre_px == pytest.approx(245, abs=0.4)


def test_a_short_arc_of_the_rods_owns_up_to_its_centre(reference):
    counts = tifffile.imread(reference / "measured/neutron-rods/sinogram.tif")[:128]
    found = sinocal.calibrate(counts, rig="none", steady=True, angles=np.arange(128) * 360 / 458)
    assert abs(found.rotation_centre_px - 245) < 2 * found.rotation_centre_std_px < 15


@pytest.mark.parametrize("seed", range(6))
def test_a_noisy_half_turn_of_the_tooth_is_centred(reference, seed):
    scan = sinocal.read(reference / "measured/tooth")
    clean = np.asarray(scan)[:, 0]
    noisy = clean + np.random.default_rng(seed).normal(0, 0.3, clean.shape)
    found = sinocal.calibrate(noisy, rig="none", steady=True, angles="0:179.0055", values="attenuation")
    assert abs(found.rotation_centre_px - 295.8) < 0.2 + 2 * found.rotation_centre_std_px < 1.5


def test_one_row_of_the_bones_keeps_all_its_views(reference):
    row = tifffile.imread(reference / "measured/lab-bones/counts.tif")[:, 90]
    found = sinocal.calibrate(row, rig="none", steady=True, angles="0:239.2")
    assert found.ok.all() and found.rotation_centre_px == pytest.approx(75.06, abs=0.2)


def test_a_row_that_the_bones_hardly_reach_gets_no_other_arc(reference):
    row = tifffile.imread(reference / "measured/lab-bones/counts.tif")[:, 30]
    with pytest.raises(sinocal.CalibrationError, match="do not fit the stated arc"):
        sinocal.calibrate(row, rig="none", steady=True, angles="0:239.2")
