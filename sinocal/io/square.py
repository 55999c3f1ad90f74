"""A scan with oblong pixels, on square ones of the same width."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sinocal.model import Scan, Stored
from sinocal.support.arrays import Floats


def square_rows(rows: int, aspect: float) -> int:
    """How many square pixels are as high as these."""
    return rows if rows == 1 else max(round(rows * aspect), 2)


def with_square_pixels(scan: Scan, aspect: float) -> Scan:
    """The middle stays the middle. Interpolation is linear, which keeps every shadow's centre."""
    if aspect == 1 or scan.rows == 1:
        return scan
    rows = square_rows(scan.rows, aspect)
    place = ((np.arange(rows) - (rows - 1) / 2) / aspect + (scan.rows - 1) / 2).clip(0, scan.rows - 1)
    weights = np.maximum(1 - np.abs(place[:, None] - np.arange(scan.rows)) * min(aspect, 1), 0)
    shares = sparse.csr_array((weights / weights.sum(axis=1, keepdims=True)).astype(np.float32))

    def resampled(frame: Stored) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(shares @ np.broadcast_to(frame, (scan.rows, scan.columns)).astype(np.float32))

    old = scan.exposure
    exposure = replace(
        old,
        beam=resampled(old.beam) if isinstance(old.beam, np.ndarray) else old.beam,
        dark=resampled(old.dark) if isinstance(old.dark, np.ndarray) else old.dark,
        dead=None if old.dead is None else resampled(old.dead) > 0,
    )
    return replace(scan, rows=rows, stored=lambda view: resampled(scan.stored(view)), exposure=exposure)
