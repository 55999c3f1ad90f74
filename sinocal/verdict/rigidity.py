"""Whether the markers move as one rigid body."""

import numpy as np

from sinocal.fitting.fit import Fit
from sinocal.model.status import AMBIGUOUS, MISFIT, MISSING, OK
from sinocal.support.arrays import Floats, Words, listed
from sinocal.support.errors import CalibrationError

# A marker that fails in this share of the views is no longer where it was.
_MOVED_SHARE = 0.12
# As shares of a marker's radius: a residual that its shape hardly explains, and one that no rigid body leaves.
_STRAY = 0.06
_LOOSE = 0.12
# The share of the residuals' variance that a moved marker leaves behind, at most.
_FAR_BETTER = 0.4
_MOST_DOUBTFUL = 0.1


def not_rigid(check: str) -> CalibrationError:
    """The refusal, with the check that failed."""
    return CalibrationError(
        f"No markers were found that move as one rigid body in this geometry: {check}. A marker may have slipped "
        "during the scan, the rig file may be wrong, or the shadows may be round features of the object. Check --rig, "
        "and give --angles if the views are not in order."
    )


def moved_marker(fit: Fit, rival: float) -> int | None:
    """The marker, if any, that fails in many views, or without which the others agree far better.

    Another cause leaves the share `rival` of the residuals' variance.
    """
    found = fit.found
    # A hardened or scattered beam weakens shadows where they overlap, so only the others can testify.
    seen = found.visible & (fit.set_aside == "")[:, None] & (found.clearance >= 0.8)
    share = np.sum(found.failing & seen, axis=0) / np.maximum(seen.sum(axis=0), 20)
    if share.max() > max(_MOVED_SHARE, 2.5 * np.median(share)) and rival > _FAR_BETTER:
        return int(share.argmax())
    # Real shadows depart a little from the ideal shape, which is no sign of a slip.
    strays = seen & (np.nan_to_num(np.linalg.norm(found.offset, axis=2)) > _STRAY * found.radius)
    common = strays.sum() > 0.02 * seen.sum() or (strays.sum(axis=0) > _MOVED_SHARE * seen.sum(axis=0)).any()
    left = fit.misfits_without() if common and seen.any(axis=0).sum() >= 4 else {}
    return min(left, key=left.__getitem__) if min(left.values(), default=1) < min(_FAR_BETTER, rival) else None


def leave_out_moved(fit: Fit, rival: float) -> list[str]:
    """Fit without the markers that moved, and give a warning that names them."""
    moved, markers = set[int](), len(fit.beam.points)
    while (marker := moved_marker(fit, rival)) is not None and marker not in moved:
        moved.add(marker)
        # Three markers that a fourth has misled can settle on a wrong angle, with nothing left to contradict them.
        if markers - len(moved) < max(4, 0.6 * markers):
            raise not_rigid(f"{len(moved)} of {markers} fall out of step, which leaves too few to outvote them")
        fit.leave_out(marker)
    names = listed(np.array(sorted(moved)))
    subject = f"Marker {names} does" if len(moved) == 1 else f"Markers {names} do"
    warning = f"{subject} not keep step with the others and may have moved during the scan. The rest gave the result."
    return [warning] if moved else []


def require_rigid(fit: Fit, status: Words, share: float) -> None:
    """Refuse a result that most views contradict, or the `share` of the residuals' variance that has no known cause."""
    found, beam, ok = fit.found, fit.beam, status == OK
    offset, noise_px = found.offset[ok] * np.sqrt(share), found.noise_px * np.sqrt(share)
    # A few markers hide most of a slip in the poses, so even a small lasting residual condemns them.
    few, excess = found.visible.any(axis=0).sum() <= 4, (found.excess or 0.0) * np.sqrt(share)
    contradicted = np.isin(status, (MISFIT, MISSING)) & (fit.set_aside == "") & (found.visible.sum(axis=1) >= 3)
    doubtful = contradicted.mean() + (excess > 2) * np.mean(status == AMBIGUOUS)
    usable = found.tried & np.isin(fit.set_aside, ("", MISSING, AMBIGUOUS))
    needed = max(0.2 * found.tried.sum(), 0.5 * np.sum(usable & (np.maximum(found.offered, found.visible.sum(1)) >= 3)))
    if not beam.searched:
        # One or two shadows prove little, unless they do so in nearly all views.
        needed = max((0.85 if found.good[ok].sum() < 2.5 * ok.sum() else 0.7) * found.tried.sum(), 0.25 * len(ok))
    if ok.sum() < max(needed, np.sum(found.tried & (status == MISFIT)), 1):
        raise not_rigid(f"only {ok.sum()} of {found.tried.sum()} views confirm the best layout")
    if beam.searched and few and doubtful > _MOST_DOUBTFUL:
        raise not_rigid(f"{doubtful:.0%} of the views contradict the best layout, which has few markers")
    spread = float(np.median(np.linalg.norm(found.beam.project()[ok].std(axis=1), axis=1)))
    noisy = len(beam.points) > 1 and noise_px > max(0.5 * float(np.median(found.radius)), 0.025 * spread)
    loose = beam.searched and excess > 3 and _lasting(offset, _LOOSE * found.radius * (0.5 if few else 1))
    if loose or noisy:
        raise not_rigid(f"the shadows miss the best layout by {np.nanmean(np.abs(found.offset[ok])):.2g} px on average")


def _lasting(offset: Floats, limit: Floats) -> bool:
    """Whether a marker stays far off for a stretch of the views, or most markers are off in most."""
    offset = np.nan_to_num(offset)
    stretches = np.array_split(offset, min(max(len(offset) // 8, 1), 12))
    lasting = np.max([np.linalg.norm(np.median(stretch, axis=0), axis=1) for stretch in stretches], axis=0)
    usual = np.median(np.linalg.norm(offset, axis=2), axis=0)
    return bool((lasting > np.maximum(2 * limit, 0.4)).any() or (usual > limit).mean() > 0.5)
