"""A measured scan with markers gives the same geometry, within its error bars, when mirrored, reversed or cropped."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import tifffile

import sinocal
from trials.scoring import angle_errors, shift_errors

SINOGRAMS = ["neutron-rods/sinogram.tif", "four-rods/sinogram.tif", "tooth-with-markers/counts.tif"]
TRACKS = {"tilt-series/BBa.csv": (512, 512), "tilt-series/midzone2a.csv": (1950, 1024)}


@dataclass(frozen=True)
class Change:
    """`views` and `columns` are those that are kept, in their new order."""

    views: slice
    columns: slice

    def of(self, views, columns):
        return np.arange(views)[self.views], np.arange(columns)[self.columns]


CHANGES = {
    "mirrored": Change(np.s_[:], np.s_[::-1]),
    "reversed": Change(np.s_[::-1], np.s_[:]),
    "mirrored and reversed": Change(np.s_[::-1], np.s_[::-1]),
    "fewer columns": Change(np.s_[:], np.s_[7:-12]),
    "fewer views": Change(np.s_[3:-5], np.s_[:]),
}


@cache
def whole(path):
    return sinocal.calibrate(path, rig="free")


def assert_agree(changed, original, views, columns):
    """In the views that both solved, nearly all differences are within three error bars, and none is beyond six."""
    assert len(changed.markers) == len(original.markers)
    assert changed.ok.mean() > original.ok[views].mean() - 0.05
    both = changed.ok & original.ok[views]
    same = views[both]
    angle = original.angle_deg[same]
    axis = columns[0] + (columns[1] - columns[0]) * (changed.shift_px[both] + changed.detector.middle_column)
    differences = {
        "angle_std_deg": angle_errors(changed.angle_deg[both], angle),
        "shift_std_px": shift_errors(axis - original.detector.middle_column, original.shift_px[same], angle),
    }
    for name, difference in differences.items():
        deviations = np.abs(difference) / np.hypot(getattr(changed, name)[both], getattr(original, name)[same])
        assert np.quantile(deviations, 0.95) < 3
        assert deviations.max() < 6
    centre = columns[0] + (columns[1] - columns[0]) * changed.rotation_centre_px
    std = np.hypot(changed.rotation_centre_std_px, original.rotation_centre_std_px)
    assert centre == pytest.approx(original.rotation_centre_px, abs=3 * std)


def calibrated(path, change):
    counts = tifffile.imread(path)
    return sinocal.calibrate(counts[change.views, change.columns], rig="free"), whole(path), *change.of(*counts.shape)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", SINOGRAMS)
def test_a_sinogram(reference, name, change):
    assert_agree(*calibrated(reference / "measured" / name, CHANGES[change]))


def test_the_neutron_rods_mirrored_over_less_than_a_turn(reference):
    assert_agree(*calibrated(reference / "measured" / SINOGRAMS[0], Change(np.s_[40:425], np.s_[::-1])))


@pytest.mark.parametrize("change", ["mirrored", "reversed", "fewer columns", "fewer views"])
@pytest.mark.parametrize("name", TRACKS)
def test_the_tracks_of_a_tilt_series(reference, name, change):
    view, marker, column, row = np.loadtxt(reference / "measured" / name, delimiter=",", skiprows=1).T
    view, marker, (width, height) = view.astype(int), marker.astype(int), TRACKS[name]
    views, columns = CHANGES[change].of(view.max() + 1, width)
    new_view = np.abs(view - views[0])
    new_column = (column - columns[0]) * (columns[1] - columns[0])
    kept = np.isin(view, views) & (new_column >= 0) & (new_column <= len(columns) - 1)
    centres = sinocal.Centres(len(views), new_view[kept], new_column[kept], row[kept], marker=marker[kept])
    changed = sinocal.solve(centres, detector=(len(columns), height), fit="rotation,magnification")
    original = sinocal.solve(reference / "measured" / name, detector=TRACKS[name], fit="rotation,magnification")
    assert changed.ok.all()
    error = angle_errors(changed.angle_deg, original.angle_deg[views])
    assert (np.abs(error) < 3 * np.hypot(changed.angle_std_deg, original.angle_std_deg[views])).all()
    assert changed.magnification == pytest.approx(original.magnification[views], abs=2e-3)


@pytest.mark.parametrize("change", ["mirrored", "reversed"])
def test_one_ball(reference, change):
    folder, change = reference / "measured/one-ball", CHANGES[change]
    counts, angles = tifffile.imread(folder / "counts.tif"), np.loadtxt(folder / "angles.txt")
    original = sinocal.calibrate(counts, angles=angles, fix_angles=True)
    changed = sinocal.calibrate(counts[change.views, :, change.columns], angles=angles[change.views], fix_angles=True)
    shift = (change.columns.step or 1) * changed.shift_px[change.views]
    assert (np.abs(shift - original.shift_px) < 3 * original.shift_std_px).all()
