"""Views that were taken with the beam off are `blank`, whichever way the scan is calibrated."""

import numpy as np
import pytest
import tifffile

import sinocal

# The first and the middle view are among those that a stack is judged by. Of the run, few are key views.
OFF = [0, 7, *range(120, 128), 188, 366]


@pytest.fixture(scope="module")
def grains(reference):
    folder = reference / "measured/grains-stack"
    counts, flat, dark = (tifffile.imread(folder / f"{name}.tif") for name in ("counts", "flat", "dark"))
    counts[OFF] = dark.reshape(-1, *counts.shape[1:])[0]
    return counts, {"flat": flat, "dark": dark}, np.loadtxt(folder / "angles.txt")


def assert_blank_where_off(found):
    assert np.flatnonzero(~found.ok).tolist() == OFF
    assert set(found.status[OFF]) == {"blank"}
    assert found.rotation_centre_px == pytest.approx(99.4, abs=0.2)


@pytest.mark.parametrize("given", [("flat", "dark"), ("flat",), ()])
def test_a_steady_stack_with_darks_among_its_views(grains, given):
    counts, frames, angles = grains
    fields = {role: frames[role] for role in given}
    assert_blank_where_off(sinocal.calibrate(counts, rig="none", steady=True, angles=angles, **fields))


def test_its_sinogram(grains):
    counts, _, angles = grains
    assert_blank_where_off(sinocal.calibrate(counts[:, 16], rig="none", steady=True, angles=angles))


def test_its_attenuation(grains):
    counts, frames, angles = grains
    flat, dark = (frames[role].reshape(-1, *counts.shape[1:]).mean(axis=0) for role in ("flat", "dark"))
    attenuation = -np.log(np.maximum((counts - dark) / (flat - dark), 1e-4))
    assert_blank_where_off(sinocal.calibrate(attenuation, values="attenuation", rig="none", steady=True, angles=angles))


def test_a_stack_with_markers_and_a_camera_offset(balls):
    counts = balls.scan + np.uint16(2000)
    counts[[0, 11, 12]] = np.random.default_rng(0).normal(2000, 5, counts[:3].shape)
    found = sinocal.calibrate(counts)
    assert found.status[~found.ok].tolist() == ["blank"] * 3
    assert np.flatnonzero(~found.ok).tolist() == [0, 11, 12]


def test_a_dimmed_view_is_kept(balls):
    counts = balls.scan.copy()
    counts[11] //= 4
    assert np.isfinite(sinocal.read(counts).view(11)).all()


def test_attenuation_that_still_holds_the_cameras_offset(grains):
    counts, frames, angles = grains
    attenuation = -np.log(counts / frames["flat"].reshape(-1, *counts.shape[1:]).mean(axis=0))
    assert_blank_where_off(sinocal.calibrate(attenuation, rig="none", steady=True, angles=angles))


def test_views_without_the_sample_are_blank_and_dimmed_ones_are_not(grains):
    counts, frames, angles = grains
    counts = counts.copy()
    counts[OFF] = frames["flat"].reshape(-1, *counts.shape[1:])[0]
    counts[200:210] //= 3
    assert_blank_where_off(sinocal.calibrate(counts, rig="none", steady=True, angles=angles))


def test_a_scan_that_ends_in_the_dark_is_no_surer_than_its_lit_part(reference):
    folder = reference / "measured/pin-stack"
    counts, flat, dark = (tifffile.imread(folder / f"{name}.tif") for name in ("counts", "flat", "dark"))
    counts[60:] = dark.reshape(-1, *counts.shape[1:])[0]
    angles = np.loadtxt(folder / "angles.txt")
    whole, part = (
        sinocal.calibrate(counts[:end], flat=flat, dark=dark, rig="none", steady=True, angles=angles[:end])
        for end in (None, 60)
    )
    assert whole.rotation_centre_std_px == pytest.approx(part.rotation_centre_std_px, rel=0.1)
