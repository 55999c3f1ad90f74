"""Whether the markers move as one rigid body."""

import numpy as np

from sinocal.fitting.fit import Fit, shadows_needed
from sinocal.model.status import AMBIGUOUS, OK
from sinocal.selection.score import explained_share
from sinocal.selection.trial import Standing
from sinocal.selection.variations import can_outvote
from sinocal.support.arrays import Words, listed
from sinocal.support.chance import DECISIVE, significant_stds

# As shares of a marker's radius: a slip that its shape could not mimic, a slip that no error bar should cover, and
# residuals that no rigid body leaves.
_NOTABLE_SLIP, _LARGE_SLIP, _LOOSE = 0.06, 0.5, 0.12
# The same residuals, as a share of the layout's spread, for centres whose noise is unknown.
_LOOSE_SPREAD = 0.025
# The share of the views with enough shadows that must confirm a layout: if its residuals are noise, and if they are
# all drift. A model that is off loses the views that would correct it.
_CONFIRMING = (0.75, 0.92)


def not_rigid(standing: Standing, fit: Fit, status: Words, cluttered: bool) -> str | None:
    """The check that the winner's fit fails, if any."""
    leader = standing.leader.fit
    if standing.base.score < DECISIVE:
        return "chance, or specks that stay put, explain the shadows as well"
    observed, found, ok = fit.observed, fit.observed.found, status == OK
    tried = observed.tried | (status == AMBIGUOUS)
    offering = tried & (np.maximum(found.offered, found.visible.sum(axis=1)) >= shadows_needed(fit.beam))
    confirming = np.interp(fit.scatter.slow_share, (0, 1), _CONFIRMING)
    if ok.sum() < max(confirming * offering.sum(), tried.sum() / 4, 3):
        return f"only {ok.sum()} of {tried.sum()} views confirm the best layout"
    if cluttered and len(fit.beam.points) < 3:
        return "only a layout of three or more tells markers from the object's features, which are like them"
    if found.due.any() and explained_share(fit) < 0.5:
        return f"the {len(fit.beam.points)} candidates that were followed are lost among others like them"
    moved = {*observed.moved, *(s.marker for s in leader.slips if s.size_px > _LARGE_SLIP * found.radius[s.marker])}
    if moved and not can_outvote(fit, len(moved)):
        return f"{len(moved)} of {len(fit.beam.points)} slipped, which leaves too few to outvote them"
    noise_px = np.sqrt(leader.variance) * float(np.median(found.std[found.good]))
    spread = float(np.median(np.linalg.norm(fit.beam.project()[ok].std(axis=1), axis=1)))
    radius, excess = float(np.median(found.radius)), np.sqrt(leader.variance) * (found.excess or 0)
    if noise_px > (
        _LOOSE * radius if excess > significant_stds() else max(_LARGE_SLIP * radius, _LOOSE_SPREAD * spread)
    ):
        return f"the shadows miss the best layout by {noise_px:.2g} px"
    return None


def moved_warnings(fit: Fit) -> list[str]:
    """For the markers that were left out, or let slip."""
    moved, radius, warnings = fit.observed.moved, fit.observed.found.radius, []
    if moved:
        names = listed(np.array(moved))
        subject = f"Marker {names} does" if len(moved) == 1 else f"Markers {names} do"
        warnings.append(
            f"{subject} not keep step with the others and may have moved during the scan. The rest gave the result."
        )
    return warnings + [
        f"Marker {slip.marker} seems to have moved by {slip.size_px:.2g} px during the scan. The fit allows for that."
        for slip in fit.slips
        if slip.size_px > _NOTABLE_SLIP * radius[slip.marker]
    ]
