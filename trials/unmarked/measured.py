"""Measured scans, with known shifts injected into their views.

Stripes and a beam's profile move with the injected shifts, as under a detector that jitters. A stage's own jitter is
not known, and counts as error.
"""

import zlib
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import tifffile
from scipy import ndimage

from trials.unmarked.judging import Judgement
from trials.unmarked.stage import wander

# A stack with fewer rows is not shifted along the axis.
_FEWEST_ROWS = 24


@dataclass(frozen=True)
class Background:
    """A scan in the folder `measured`. Its rotation centre is known to within `tolerance_px`.

    `last_deg` ends equal steps from 0°; without it, the angles are recorded with the scan. `lengths` are the pixel size
    and the source's distances to the axis and to the detector. `sideways` says that the axis lies along the rows.
    """

    file: str
    centre_px: float
    tolerance_px: float
    last_deg: float | None = None
    lengths: tuple[float, float, float] | None = None
    is_attenuation: bool = False
    sideways: bool = False


BACKGROUNDS = {
    "tooth": Background("tooth.h5", 295.8, 0.4),
    "pin-stack": Background("counts.tif", 85.9, 0.3),
    "grains-stack": Background("counts.tif", 99.4, 0.2),
    "neutron-rods": Background("sinogram.tif", 244.9, 0.3, last_deg=360),
    "walnut": Background("sinogram.tif", 162.75, 0.1, last_deg=357, lengths=(0.35, 110, 300), is_attenuation=True),
    "lab-bones": Background("counts.tif", 75.06, 0.2, last_deg=239.2),
    "basalt": Background("sinogram.tif", 312.1, 0.6, is_attenuation=True),
    "lab-tube": Background("counts.tif", 88.05, 0.25, last_deg=357, lengths=(0.7405, 308.7, 457.7), sideways=True),
}


@dataclass(frozen=True, eq=False)
class ShiftedCase:
    """`sinocal.calibrate(case.counts, **case.options)` is what the owner would call. `counts` hold attenuation.

    `shift_px` (views,) is the axis' column less the detector's middle, which may be off by a constant of up to
    `tolerance_px`. `vertical_shift_px` (views,) is in rows, or None where none was injected.
    """

    counts: np.ndarray
    options: dict
    faults: tuple[str, ...]
    shift_px: np.ndarray
    vertical_shift_px: np.ndarray | None
    tolerance_px: float


def shifted_case(folder, name, seed):
    """One of `BACKGROUNDS`, from the folder of reference data. An odd seed truncates the object."""
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    background = BACKGROUNDS[name]
    images, angles_deg = _read(Path(folder, "measured", name), background)
    views, rows, columns = images.shape
    jitter_px = random.uniform(1, 4)
    drift_px = random.uniform(2, 6) if random.random() < 0.5 else 0.0
    faults = [name, "drift"] if drift_px else [name]

    across = _motion(random, views, jitter_px, drift_px)
    left = _margin(across)
    right = columns - left
    if seed % 2:
        reach = _object_width(images) * random.uniform(0.32, 0.42, 2)
        left = max(left, round(background.centre_px - reach[0]))
        right = min(right, round(background.centre_px + reach[1]))
        faults.append("truncated")
    moved = _shifted(images, across, axis=2)[..., left:right]

    along = None
    if rows >= _FEWEST_ROWS:
        # A short stack moves less, so that most of its rows remain.
        scale = min(1, rows / _FEWEST_ROWS / jitter_px)
        along = scale * _motion(random, views, jitter_px, drift_px)
        top = _margin(along)
        moved = _shifted(moved, along, axis=1)[:, top:-top]

    options = {"rig": "none", "angles": angles_deg, "values": "attenuation"}
    if background.lengths:
        options |= dict(zip(("pixel_size", "source_to_axis", "source_to_detector"), background.lengths, strict=True))
    shift_px = background.centre_px + across - (left + right - 1) / 2
    counts = moved[:, 0] if rows == 1 else moved
    return ShiftedCase(counts, options, tuple(faults), shift_px, along, background.tolerance_px)


def judged_shifts(case, calibration):
    """A `Judgement` whose blur is the shifts' mean error, less what a translation of the object explains."""
    ok = calibration.ok
    if not ok.any():
        return Judgement(0.0, np.nan, np.nan)
    angles = np.radians(case.options["angles"][ok])
    sinusoids = np.column_stack([np.cos(angles), np.sin(angles)])
    across = (calibration.shift_px - case.shift_px)[ok]
    constant = np.linalg.lstsq(np.column_stack([np.ones(len(angles)), sinusoids]), across)[0][0]
    across -= np.clip(constant, -case.tolerance_px, case.tolerance_px)
    across -= sinusoids @ np.linalg.lstsq(sinusoids, across)[0]

    along = np.zeros(len(angles))
    if case.vertical_shift_px is not None:
        # A result without vertical shifts leaves all of them in the images.
        found = 0.0 if calibration.vertical_shift_px is None else calibration.vertical_shift_px
        along = (found - case.vertical_shift_px)[ok]
        along -= along.mean()
    error_px = float(np.hypot(across, along).mean())
    return Judgement(float(ok.mean()), error_px, float(calibration.shift_std_px[ok].mean()))


def _read(folder, background):
    """Attenuation (views, rows, columns) with the axis upright, and the angles in degrees."""
    path = folder / background.file
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            light = _flat_fielded(*(file[f"exchange/{key}"][:] for key in ("data", "data_white", "data_dark")))
            return _attenuation(light), file["exchange/theta"][:].astype(float)
    images = tifffile.imread(path).astype(np.float32)
    if images.ndim == 2:
        images = images[:, None]
    if (folder / "flat.tif").exists():
        images = _flat_fielded(images, tifffile.imread(folder / "flat.tif"), tifffile.imread(folder / "dark.tif"))
    elif not background.is_attenuation:
        images /= np.percentile(images[::5], 99)
    if not background.is_attenuation:
        images = _attenuation(images)
    if background.sideways:
        images = images.swapaxes(1, 2)
    if background.last_deg is None:
        return images, np.loadtxt(folder / "angles.txt")
    return images, np.linspace(0, background.last_deg, len(images))


def _flat_fielded(counts, flats, darks):
    """Transmission, which is 0 at a dead pixel."""
    flat, dark = (frames.reshape(-1, *counts.shape[1:]).mean(axis=0) for frames in (flats, darks))
    return (counts - dark) / np.where(flat > dark, flat - dark, np.inf)


def _attenuation(transmission):
    """A pixel without light takes the value of the nearest one that has some."""
    attenuation = np.empty(transmission.shape, np.float32)
    for view, light in enumerate(transmission):
        if (light <= 0).any():
            nearest = ndimage.distance_transform_edt(light <= 0, return_distances=False, return_indices=True)
            light = light[tuple(nearest)]
        attenuation[view] = -np.log(light)
    return attenuation


def _motion(random, views, jitter_px, drift_px):
    """(views,) in px. The jitter is a standard deviation, and the drift a range."""
    return np.sqrt(3) * jitter_px * random.uniform(-1, 1, views) + drift_px * wander(random, views)


def _margin(shifts):
    """How many px at each edge were interpolated from beyond it."""
    return int(np.ceil(np.abs(shifts).max())) + 1


def _shifted(images, shifts, axis):
    """Each view moved towards higher indices, by a cubic B-spline. What wraps round lies within `_margin`."""
    coefficients = ndimage.spline_filter1d(images, axis=axis, output=np.float32)
    moved = np.empty_like(coefficients)
    for view, shift in enumerate(shifts):
        whole = int(np.floor(shift))
        distances = np.abs(np.arange(-2, 3) + shift - whole)
        weights = ((2 - distances).clip(0) ** 3 - 4 * (1 - distances).clip(0) ** 3) / 6
        between = ndimage.correlate1d(coefficients[view], weights, axis=axis - 1, mode="mirror")
        moved[view] = np.roll(between, whole, axis=axis - 1)
    return moved


def _object_width(images):
    """How many columns the object covers, on average over the scan."""
    profile = ndimage.median_filter(images.mean(axis=(0, 1)), 9)
    return np.count_nonzero(profile > profile.min() + 0.15 * np.ptp(profile))
