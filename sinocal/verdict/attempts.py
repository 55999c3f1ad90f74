"""What was tried, and what came of it, in words."""

from sinocal.markerless.parameters import Parameter
from sinocal.markerless.stated import Stage
from sinocal.model import Attempt, Failure, Freedom, Hypothesis, Images
from sinocal.selection.choose import Candidate
from sinocal.selection.search import Search
from sinocal.selection.trial import Standing, Trial
from sinocal.selection.unmarked import Unmarked

_FREEDOMS = {
    Freedom.MAGNIFICATION: "a magnification per view",
    Freedom.ROTATION: "a rotation per view",
    Freedom.NOD: "a pitch per view",
    Freedom.PROJECTION: "a source per view",
}
_PARAMETERS = {
    Parameter.ARC: "the arc fitted",
    Parameter.SLANT: "the detector's slant",
    Parameter.SHADING: "a gain across the detector",
}
COMMON_ANGLES = {
    Freedom.PITCH: "the axis' pitch",
    Freedom.TILT: "the axis' tilt",
    Freedom.DETECTOR_PITCH: "the detector's pitch",
    Freedom.SLANT: "the detector's slant",
}
_LAYOUTS = {"bars": "bars", "measured": "measured markers", "column": "a column of balls"}


def attempts(search: Search, accepted: Candidate) -> tuple[Attempt, ...]:
    """Those with markers in their order, and then those without."""
    tried = [
        Attempt(_described(trial), _outcome(trial, accepted), None if trial.failed else round(trial.score, 1))
        for trial in search.trials
    ]
    for stage, outcome in search.object_trials.items():
        tried += _without_markers(stage, outcome, accepted)
    return tuple(tried)


def _without_markers(stage: Stage, outcome: Unmarked | Failure, accepted: Candidate) -> list[Attempt]:
    """Every fit, in order. Its score is the logarithm of how much it narrows the prior."""
    steady = [] if stage is Stage.MOVING else ["steady stage"]
    if isinstance(outcome, Failure):
        return [Attempt(", ".join(["no markers", *steady]), outcome.cause.value, None)]
    tried, last = [], "accepted" if outcome is accepted else "the markers fit more closely"
    for model, fit in outcome.refinement.fits:
        is_cone = Parameter.PERSPECTIVE in fit.free
        parts = ["no markers", "cone beam" if is_cone else "parallel beam", *steady]
        if Parameter.ELEVATION in fit.free and not is_cone:
            parts.append("the axis' pitch")
        parts += [name for parameter, name in _PARAMETERS.items() if parameter in fit.free]
        result = last if fit is outcome.fit else "a later fit took its place"
        tried.append(Attempt(f"{', '.join(parts)} (from {model})", result, round(fit.gain, 1)))
    return tried


def _described(trial: Trial) -> str:
    h: Hypothesis = trial.hypothesis
    beam = "fan beam" if h.layout == "bars" else "cone beam" if h.cone else "parallel beam"
    parts = [_LAYOUTS.get(h.layout, f"{h.layout} layout"), beam]
    parts += ["steady stage"] * h.free.steady + ["nominal angles"] * (Freedom.ANGLE not in h.free)
    parts += [name for freedom, name in _FREEDOMS.items() if freedom in h.free]
    lost = Freedom.NONE if trial.base is trial else trial.base.fit.beam.free & ~h.free
    # What each view finds for itself is not held.
    lost &= lost.plus(h.free & ~Freedom.SHIFT) & ~(Freedom.NONE if h.cone else Freedom.SLANT)
    names = COMMON_ANGLES | ({Freedom.TILT: "the bars' tilts"} if h.layout == "bars" else {})
    parts += [f"{name} held" for freedom, name in names.items() if freedom in lost]
    parts += ["nominal angles as a prior"] * (Freedom.ANGLE in h.nominal)
    parts += ["nominal distance as a prior"] * (Freedom.PERSPECTIVE in h.nominal)
    parts += map(str, h.effects)
    parts += [f"the start with {h.misreading.value}"] * bool(h.misreading.value)
    if trial.base is not trial or (h.images is Images.CENTRES and h.passes == 1):
        return ", ".join(parts)
    read = [f"from {h.images.value}" + " less the fixed pattern" * h.fixed_pattern]
    read += [f"layout from up to {h.sample} views"] * bool(h.sample) + ["views as stored"] * h.stored_order
    return ", ".join(parts) + f" ({', '.join(read + [f'pass {h.passes}'] * (h.passes > 1))})"


def _outcome(trial: Trial, accepted: Candidate) -> str:
    if trial.cause:
        return trial.cause.value
    if not isinstance(accepted, Standing):
        return "doubtful, and the object overrules it"
    standing, winner = accepted, accepted.winner
    assert winner is not None
    if trial is winner:
        return "accepted"
    if trial in standing.family and trial.score > winner.score:
        return "frees more than was asked for or can be stored; the error bars allow for it"
    if trial.base in standing.replaced:
        return "a later pass took its place"
    return "scores less" if trial.score <= winner.score else "its fit to the images scores less"
