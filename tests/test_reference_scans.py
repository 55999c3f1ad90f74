"""Scans that this project's renderer did not make, and public measured data."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.scenes import cross_scene, free_scene
from trials.scoring import angle_errors, assert_accurate, stack_shift_errors


def with_truth(calibration, folder):
    table = np.genfromtxt(folder / "truth.csv", delimiter=",", names=True)
    return replace(calibration, **{name: table[name] for name in table.dtype.names if hasattr(calibration, name)})


@pytest.mark.parametrize(
    ("name", "method", "share", "pose", "shift"),
    [
        ("scans/cross-paper/attenuation.tif", "moments", 0.3, 0.25, 0.1),
        ("scans/cross-stepped/counts-20000.tif", "moments", 0.3, 0.25, 0.1),
        ("scans/fan-paper/attenuation.tif", "moments", 0.9, 0.05, 0.6),
        ("scans/fan-crossing/attenuation.tif", "moments", 0.2, 0.05, 0.6),
        ("measured/tooth-with-markers/counts.tif", "moments", 0.25, 0.5, 0.3),
        ("scans/cross-paper/attenuation.tif", "refined", 0.97, 0.02, 0.04),
        ("scans/cross-stepped/counts-20000.tif", "refined", 0.97, 0.02, 0.04),
        ("scans/cross-stepped/counts-2000.tif", "refined", 0.97, 0.04, 0.08),
        ("scans/cross-stepped/counts-500.tif", "refined", 0.97, 0.1, 0.2),
        ("scans/fan-paper/attenuation.tif", "refined", 0.97, 0.008, 0.1),
        ("scans/fan-crossing/attenuation.tif", "refined", 0.97, 0.008, 0.1),
        ("scans/fan-tilted/attenuation.tif", "refined", 0.97, 0.02, 0.2),
        ("measured/tooth-with-markers/counts.tif", "refined", 0.95, 0.12, 0.15),
        ("scans/free/counts.tif", "refined", 0.95, 0.04, 0.06),
    ],
)
def test_sinograms_and_linograms(reference, name, method, share, pose, shift):
    folder = (reference / name).parent
    files = {"rig": folder / "rig.toml", "flat": folder / "flat.tif", "dark": folder / "dark.tif"}
    found = sinocal.calibrate(reference / name, method=method, **{k: f for k, f in files.items() if f.exists()})
    assert_accurate(found, with_truth(found, folder), pose, shift, share)


@pytest.mark.parametrize(
    ("name", "tilt", "pitch", "angle", "shift", "axis"),
    [("balls/counts.tif", 1.2, 0.8, 0.05, 0.05, 0.05), ("beads/images.tif", -11, 0, 0.15, 0.15, 0.1)],
)
def test_stacks(reference, name, tilt, pitch, angle, shift, axis):
    path = reference / "scans" / name
    found = sinocal.calibrate(path)
    truth = replace(with_truth(found, path.parent), axis_tilt_deg=tilt, axis_pitch_deg=pitch)
    assert_accurate(found, truth, angle, shift, 0.95)
    assert np.abs(stack_shift_errors(found, truth)[1]).mean() < shift
    assert (found.axis_tilt_deg, found.axis_pitch_deg) == pytest.approx((tilt, pitch), abs=axis)


@pytest.mark.parametrize(("make", "seed"), [(cross_scene, 3), (cross_scene, 5), (free_scene, 4)])
def test_random_rigs_over_a_measured_background(reference, make, seed):
    scene = make(seed, columns=640, views=181, photons=0)
    scene = replace(scene, bodies=(), motion=replace(scene.motion, last=179, order="stepped"))
    simulation = simulate_scene(scene, seed)
    tooth = np.asarray(sinocal.read(reference / "measured/tooth/tooth.h5"))[:, 1]
    assert_accurate(sinocal.calibrate(tooth + simulation.scan), simulation.truth, 0.12, 0.15, share=0.95)


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_one_marker_is_not_confused_with_a_measured_background(reference, seed):
    scene = free_scene(seed, columns=640, views=181, photons=0)
    motion = replace(scene.motion, last=179, wobble=0, axis_offset_px=-23.5)
    simulation = simulate_scene(replace(scene, bodies=(), markers=scene.markers[:1], motion=motion), seed)
    tooth = np.asarray(sinocal.read(reference / "measured/tooth/tooth.h5"))[:, 1]
    found = sinocal.calibrate(tooth + simulation.scan, angles="0:179", fix_angles=True)
    assert_accurate(found, simulation.truth, 1e-9, 0.3, share=0.8)


def test_neutron_rods(reference):
    found = sinocal.calibrate(reference / "measured/neutron-rods/sinogram.tif", rig="free")
    errors = angle_errors(found.angle_deg[found.ok], np.linspace(0, 360, 459)[found.ok])
    assert found.ok.mean() >= 0.95
    assert np.sqrt(np.mean(errors**2)) < 1
    assert found.rotation_centre_px == pytest.approx(245, abs=1)


@pytest.mark.parametrize(
    ("name", "size", "angle", "residual"), [("BBa", "512x512", 0.1, 0.325), ("midzone2a", "1950x1024", 0.3, 0.644)]
)
def test_tilt_series_agree_with_imod(reference, name, size, angle, residual):
    series = reference / "measured/tilt-series" / name
    found = sinocal.solve(series.with_suffix(".csv"), detector=size, fit="rotation,magnification")
    assert found.ok.all()
    assert np.abs(angle_errors(found.angle_deg, np.loadtxt(series.with_suffix(".tlt")))).mean() < angle
    assert found.residual_px == pytest.approx(residual, rel=0.1)


def test_exported_transforms_agree_with_imod(reference):
    series = reference / "measured/tilt-series/BBa"
    found = sinocal.solve(series.with_suffix(".csv"), detector=(512, 512), fit="rotation,magnification")
    ours, theirs = sinocal.export(found, to="imod"), np.loadtxt(series.with_suffix(".tltxf"))
    view, marker, column, row = np.loadtxt(series.with_suffix(".csv"), delimiter=",", skiprows=1).T
    view, marker = view.astype(int), np.unique(marker, return_inverse=True)[1]
    aligned_row = ours[view, 2] * (column + 0.5 - 256) + ours[view, 3] * (row + 0.5 - 256) + ours[view, 5]
    wander = aligned_row - (np.bincount(marker, aligned_row) / np.bincount(marker))[marker]
    assert np.sqrt(np.mean(wander**2)) < 0.5
    turns = [np.degrees(np.arctan2(table[:, 2], table[:, 0])) for table in (ours, theirs)]
    assert np.abs(turns[0] - turns[1]).max() < 0.2


@pytest.mark.parametrize("method", ["moments", "refined"])
def test_fixed_angles_make_no_marker_of_the_bare_tooth(reference, method):
    with pytest.raises(sinocal.CalibrationError, match="No markers were found"):
        sinocal.calibrate(reference / "measured/tooth/tooth.h5", rig="free", fix_angles=True, method=method)


@pytest.mark.parametrize("form", ["hdf5", "counts", "attenuation"])
def test_the_bare_tooth_is_refused_where_markers_are_demanded(reference, form, tmp_path, command):
    path = reference / "measured/tooth/tooth.h5"
    if form != "hdf5":
        with h5py.File(path) as file:
            values = file["exchange/data"][:, 0] if form == "counts" else np.asarray(sinocal.read(path))[:, 0]
        tifffile.imwrite(path := tmp_path / "tooth.tif", values)
    status, _, errors = command("calibrate", path, "--rig", "free", "--out", tmp_path / "out")
    assert status == 3
    assert "No markers were found" in errors
