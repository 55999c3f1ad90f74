"""What becomes of scans with markers that break the model. It writes its tables into docs/accuracy.md."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import sinocal
from benchmarks.tables import outcomes_table, table
from trials.honesty import score, sweep_scan, swept

SEEDS = range(31000, 31300)
FAULTS = {
    "grains": "grains and pores of the markers' size",
    "fringes": "phase-contrast fringes",
    "opaque": "opaque markers",
    "oval": "oval markers",
    "slip": "a marker that slips",
    "rocking": "a sample that rocks",
    "breathing": "a changing magnification",
    "disorder": "views out of order",
    "perspective": "an unstated cone beam",
    "bare": "no markers at all",
    "dust": "dust and no flat",
    "stripes": "uneven column gains",
    "distortion": "a distorting detector",
    "seam": "a seam in the detector",
    "afterglow": "afterglow",
    "scatter": "scatter",
    "flicker": "a flickering beam",
    "double_exposure": "a jump during an exposure",
}


def how_wrong(seed):
    """The row of a scan whose result is wrong."""
    faults, scan, truth, options = sweep_scan(seed)
    found = sinocal.calibrate(scan, **options)
    result, what = score(found, truth), "; ".join(map(FAULTS.get, faults))
    angles = "trusted" if options else f"{result.angle_deg:.2f} ± {np.nanmean(found.angle_std_deg):.2f}"
    return seed, what, f"{result.blur_px:.2f}", f"{np.nanmean(found.shift_std_px):.2f}", angles


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        scans = list(pool.map(swept, SEEDS))
        wrong = pool.map(how_wrong, [seed for seed, (_, end) in zip(SEEDS, scans, strict=True) if end == "wrong"])
        marked, bare = ([scan for scan in scans if ("bare" in scan[0]) == lacks] for lacks in (False, True))
        outcomes_table("Faulty scans with markers", FAULTS, marked, "accuracy.md")
        outcomes_table("Scans that are searched for markers in vain", {}, bare, "accuracy.md")
        header = ("Seed", "The scan has", "Blur (px)", "Shift's error bar (px)", "Angles' error ± error bar (°)")
        table("Wrong results with markers", header, wrong, "accuracy.md")
