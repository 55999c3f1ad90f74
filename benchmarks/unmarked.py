"""The table in docs/without-markers.md: random scans without markers."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import sinocal
from benchmarks.timing import table
from trials.bare import KINDS, bare_case
from trials.honesty import score

SEEDS = range(1000, 1008)


def measure(kind, seed):
    """The share of ok views, the blur, the shifts' error bar, and whether it covers the blur. None if refused."""
    counts, truth, options = bare_case(kind, seed)
    try:
        found = sinocal.calibrate(counts, **options)
    except sinocal.CalibrationError:
        return None
    result = score(found, truth)
    return found.ok.mean(), result.blur_px, np.nanmean(found.shift_std_px), result.honest


if __name__ == "__main__":
    rows = []
    with ProcessPoolExecutor() as pool:
        for kind in KINDS:
            solved = np.reshape([row for row in pool.map(partial(measure, kind), SEEDS) if row], (-1, 4))
            ok, blur, std, honest = solved.T
            figures = (
                (f"{ok.mean():.1%}", f"{blur.mean():.2f}", f"{blur.max():.2f}", f"{std.mean():.2f}")
                if len(ok)
                else "––––"
            )
            rows.append((kind, len(SEEDS) - len(solved), int(np.sum(honest == 0)), *figures))
    table("Without markers", ("Kind", "Refused", "Wrong", "Views ok", "Blur (px)", "Worst", "Error bar"), rows)
