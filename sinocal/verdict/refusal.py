"""A refusal that helps: what was seen, beside the check that failed."""

import numpy as np

from sinocal.model import Centres
from sinocal.support.arrays import Floats, Ints
from sinocal.support.errors import CalibrationError


class Refusal(CalibrationError):
    """`candidates` are the shadows that were seen, and `band` the rows of a stack in whose sinogram they were."""

    candidates: Centres
    band: tuple[int, int] | None


def refusal(
    error: CalibrationError, candidates: Centres, looked_at: int, band: tuple[int, int] | None, of_scan: bool
) -> Refusal:
    """The error, with an account of the candidates in the views that were looked at."""
    counts = np.bincount(candidates.view)
    counts = counts[counts > 0]
    seen = f"no round shadow in the {looked_at} views that were searched"
    if len(counts):
        seen = (
            f"{_range(counts, '.0f')} candidates per view, in {len(counts)} of the {looked_at} views that were searched"
        )
    if len(counts) and candidates.radius_px is not None and np.isfinite(candidates.radius_px).any():
        seen += f", with a radius of {_range(candidates.radius_px, '.1f')} px"
    refused = Refusal(f"{error} Seen: {seen}." + " For a scan without markers, use --rig none." * of_scan)
    refused.candidates, refused.band = candidates, band
    return refused


def _range(values: Floats | Ints, form: str) -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in np.nanquantile(values, [0.1, 0.9])))
