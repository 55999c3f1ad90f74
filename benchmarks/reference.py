"""Scans that sinocal's simulator did not make. It writes its tables into docs/accuracy.md.

SINOCAL_TEST_DATA must name the folder of reference data.
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import sinocal
from benchmarks.tables import table
from sinocal.report.summary import centre, rounded
from trials.scoring import angle_errors
from trials.unmarked.judging import blur_px, matrices_of

_BARE = {"rig": "none"}
_STEADY = _BARE | {"steady": True}
_LAB = {"angles": "0:357", "pixel_size": 2, "source_to_axis": 300, "source_to_detector": 600}
# A name that ends in .txt, .toml or .tif is a file beside the scan.
RENDERED = {
    "grains": ("Wires in a grainy sample", {}),
    "fringes-3d": ("Balls with phase-contrast fringes", {}),
    "opaque": ("Opaque wires", {}),
    "large-balls": ("Large balls that overlap", {}),
    "dirty": ("Dust on the detector, and no flat", {}),
    "crowd": ("120 beads in a tilt series", {}),
    "rocking": ("A sample that rocks, `--fit pose`", {"fit": "pose"}),
    "cone": ("Balls in a cone beam", {}),
    "cone-short": ("200° of a cone beam, with grains", {}),
    "c-arm": ("A C-arm with a measured phantom", {"rig": "rig.toml", "fit": "projection"}),
    "tomosynthesis": ("Tomosynthesis with balls, `--start`", {"start": "start.txt"}),
    "laminography-cone": ("Laminography with balls, `--axis-pitch`", {"axis_pitch": 30}),
    "bare-whole": ("No markers: a jittering parallel scan", _BARE | {"angles": "0:179.5"}),
    "bare-truncated": ("No markers: the same, truncated", _BARE | {"angles": "0:179.5"}),
    "bare-section": ("No markers: a tilt series", _BARE | {"angles": "-60:60"}),
    "lab": ("No markers: steady lab CT", _STEADY | _LAB),
    "lab-truncated": ("No markers: the same, truncated", _STEADY | _LAB),
    "lab-drift": ("No markers: lab CT whose focal spot drifts", _BARE | _LAB),
    "bare-helix": ("No markers: a helix, `--start`", _BARE | {"start": "start.txt", "beam": "parallel"}),
}
_FIELDS = {"flat": "flat.tif", "dark": "dark.tif", "angles": "angles.txt"}
CENTRES = (
    ("walnut/sinogram.tif", "Walnut, lab CT", _STEADY | {"angles": "0:357"}, 162.75),
    ("lab-tube/counts.tif", "Tube, lab CT", _STEADY | {"angles": "0:357"}, 88.05),
    ("tooth/tooth.h5", "Tooth, synchrotron", _STEADY, 296),
    ("pin-stack/counts.tif", "Pin, synchrotron", _STEADY | _FIELDS, 85.9),
    ("grains-stack/counts.tif", "Grains, neutrons", _STEADY | _FIELDS, 99.4),
    ("neutron-rods/sinogram.tif", "Rods, neutrons", _STEADY | {"angles": "0:360"}, 245.0),
)
# Each with its centre by other means, and whether its last view closes the turn.
RODS = (("neutron-rods", "The rods as markers", 245.0, True), ("four-rods", "Four rods as markers", 460.5, False))
TILT_SERIES = {"BBa": ("512x512", 0.325), "midzone2a": ("1950x1024", 0.644)}
CONES = {
    "linac": ("A radiotherapy gantry's three balls", "1024x768", 3712, 0.48),
    "lab-needles": ("A lab scanner's twelve needles", "1536x1536", 4517, 0.63),
}


def _path(name):
    return Path(os.environ["SINOCAL_TEST_DATA"], name)


def _calibrated(path, options):
    beside = {k: path.with_name(v) for k, v in options.items() if str(v).endswith((".txt", ".toml", ".tif"))}
    return sinocal.calibrate(path, **options | beside)


def rendered(name):
    """The row of a scan from another renderer, whose truth is ASTRA's vectors."""
    (what, options), folder = RENDERED[name], _path(f"rough/{name}")
    found, true = _calibrated(folder / "counts.tif", options), np.loadtxt(folder / "vectors.txt")
    with warnings.catch_warnings(action="ignore"):
        ours = matrices_of(sinocal.export(found, to="astra")[found.ok], found.geometry == "cone")
    # A parallel beam's row begins with a direction.
    theirs = matrices_of(true, not np.allclose(np.linalg.norm(true[:, :3], axis=1), 1))[found.ok]
    size = found.detector
    blur = blur_px(ours, theirs, (found.views, *[size.rows] * (size.rows > 1), size.columns))
    return what, f"{found.ok.mean():.0%}", f"{blur:.3f}", f"{np.nanmean(found.shift_std_px):.3f}"


def _centre(found):
    _, place, std = centre(found)
    return "Rotation centre (px)", f"{rounded(place, std)} ± {rounded(std, std)}"


def measured_centre(scan):
    name, what, options, other = scan
    return what, *_centre(_calibrated(_path(f"measured/{name}"), options)), other


def measured_rods():
    for name, what, other, closes in RODS:
        found = sinocal.calibrate(_path(f"measured/{name}/sinogram.tif"), rig="free")
        stage = np.linspace(0, 360, found.views, endpoint=closes)
        gap = np.abs(angle_errors(found.angle_deg[found.ok], stage[found.ok])).mean()
        yield what, *_centre(found), other
        yield "", "Angles' distance from the stage's (°)", f"{gap:.2f} ± {np.nanmean(found.angle_std_deg):.2f}", "–"


def measured_tracks():
    for name, (size, residual) in TILT_SERIES.items():
        series, what = _path(f"measured/tilt-series/{name}"), f"Tilt series {name}, beads' tracks"
        found = sinocal.solve(series.with_suffix(".csv"), detector=size, fit="rotation,magnification")
        gap = np.abs(angle_errors(found.angle_deg, np.loadtxt(series.with_suffix(".tlt")))).mean()
        yield what, "Mean residual (px)", f"{found.residual_px:.3f}", f"{residual} (IMOD)"
        yield "", "Angles' distance from IMOD's (°)", f"{gap:.3f} ± {found.angle_std_deg.mean():.3f}", "–"
    for name, (what, size, distance, residual) in CONES.items():
        tracks, angles = (_path(f"measured/{name}/{file}") for file in ("tracks.csv", "angles.txt"))
        found = sinocal.solve(tracks, detector=size, angles=angles, steady=True, fix_angles=True)
        ours = f"{found.source_to_detector:.0f} ± {found.source_to_detector_std:.0f}"
        yield what, "Source to detector (px)", ours, distance
        yield "", "Mean residual (px)", f"{found.residual_px:.2f}", residual


if __name__ == "__main__":
    if "SINOCAL_TEST_DATA" not in os.environ:
        raise SystemExit("Set SINOCAL_TEST_DATA to the folder of reference data.")
    with ProcessPoolExecutor() as pool:
        rows = [*pool.map(measured_centre, CENTRES), *measured_rods(), *measured_tracks()]
        table("Measured scans", ("Scan", "Figure", "sinocal", "By other means"), rows, "accuracy.md")
        header = ("Scan", "Views ok", "Blur (px)", "Shift's error bar (px)")
        table("Another renderer's scans", header, pool.map(rendered, RENDERED), "accuracy.md")
