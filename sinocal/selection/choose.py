"""Markers or none: which fits may be the result, and in what order. Each is a check on the other.

The table asks the search for a fit only when it comes to that row. So clear markers never cost a fit to the object,
and a steady scan without markers costs one look for them.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.model import Freedom
from sinocal.selection.score import explained_share
from sinocal.selection.search import Search
from sinocal.selection.trial import Standing
from sinocal.selection.unmarked import Unmarked
from sinocal.selection.variations import WEAK_ANGLES
from sinocal.support.chance import DECISIVE

Candidate = Standing | Unmarked

# Markers stand out, so they account for this share of all detections, and of the views. A few grains among many do not.
_STANDING_OUT = 0.8
# Grains are followed a few at a time, so their score in a view is not this many times decisive.
_MOST_FROM_GRAINS = 5
# A lone marker has no redundancy. It still scores this share of a decisive lead, where its shifts stay small.
_FROM_THE_MOTION_PRIOR = 0.3


def candidates(search: Search) -> Iterator[Candidate]:
    """The best first, and each once."""
    given: list[Candidate] = []
    for row in PREFERENCE:
        if (candidate := row(search)) is not None and candidate not in given:
            given.append(candidate)
            yield candidate


def fit_closely(markers: Standing | None) -> bool:
    """Whether each view confirms the layout decisively, twice over, and has an angle as good as a stage's."""
    return markers is not None and _are_decisive(markers) and not _have_weak_angles(markers)


def _are_decisive(markers: Standing, times: int = 2) -> bool:
    """Whether the score per view is so many `times` decisive, or as high as the markers' redundancy allows."""
    fit = markers.base.fit
    redundancy = len(fit.beam.points) * fit.beam.DIMENSIONS - fit.beam.pose_size
    return bool(
        markers.base.score > min(times, redundancy + _FROM_THE_MOTION_PRIOR) * DECISIVE * fit.observed.used.sum()
    )


def _have_weak_angles(markers: Standing) -> bool:
    fit = markers.leader.fit
    std = fit.uncertainty.std[fit.observed.used, Pose.STEPPED]
    return fit.beam.finds(Freedom.ANGLE) and bool(np.median(std) > WEAK_ANGLES / 2)


def _stand_out(markers: Standing) -> bool:
    return explained_share(markers.base.fit) >= _STANDING_OUT


def _if_strongly_mirrored(found: Unmarked | None) -> Unmarked | None:
    """A misfit may be one of the steps, as from lost frames, which markers would measure."""
    return found if found and found.match and found.match.is_strong and not found.misfits else None


def _clear_markers(search: Search) -> Standing | None:
    first = search.first_markers
    return _close_markers(search) if first and _are_decisive(first) and _stand_out(first) else None


def _steady_object(search: Search) -> Unmarked | None:
    """Where opposite views confirm a steady stage and its steps, markers could only add their own scatter."""
    return _if_strongly_mirrored(search.object_fit(steady_only=True))


def _close_markers(search: Search) -> Standing | None:
    return search.markers if fit_closely(search.markers) else None


def _mirrored_object(search: Search) -> Unmarked | None:
    return _if_strongly_mirrored(_any_object(search))


def _doubtful_markers(search: Search) -> Standing | None:
    """Unless they look like the object's own grains, and the user has not said that there are markers."""
    markers = search.markers
    if not (markers and search.may_use_the_object):
        return markers
    are_lasting = _stand_out(markers) and markers.base.fit.observed.used.mean() >= _STANDING_OUT
    are_grains = _have_weak_angles(markers) and not are_lasting and not _are_decisive(markers, _MOST_FROM_GRAINS)
    return None if are_grains else markers


def _any_object(search: Search) -> Unmarked | None:
    """Where markers fit closely and were still refused, the fault is likely to spoil the object's fit too."""
    return None if fit_closely(search.markers) else search.object_fit()


PREFERENCE: tuple[Callable[[Search], Candidate | None], ...] = (
    _clear_markers,
    _steady_object,
    _close_markers,
    _mirrored_object,
    _doubtful_markers,
    _any_object,
)
