"""Hypotheses and their outcomes in words."""

from collections.abc import Sequence

from sinocal.model import Attempt, Freedom, Hypothesis, Images
from sinocal.model.hypothesis import OBLONG_PIXELS
from sinocal.selection.trial import Standing, Trial

# What a freedom is called among the attempts, and what users know it as where it is lacking.
_FREEDOMS = {
    Freedom.PERSPECTIVE: ("", "perspective, as from a point source (try --beam cone, with --method refined)"),
    Freedom.SHIFT: ("", "a stage that jitters (leave out --steady)"),
    Freedom.MAGNIFICATION: ("a magnification per view", "a changing magnification (try --fit magnification)"),
    Freedom.ROTATION: ("a rotation per view", "a sample that rocks (try --fit pose)"),
    Freedom.PITCH: ("", "a pitch of the axis, which --fit rotation holds at 0 (try --fit pose)"),
    Freedom.NOD: ("a pitch per view", "a sample that rocks (try --fit pose)"),
    Freedom.PROJECTION: ("a source per view", "a source and a detector that move on their own (try --fit projection)"),
}
COMMON_ANGLES = {
    Freedom.PITCH: "the axis' pitch",
    Freedom.TILT: "the axis' tilt",
    Freedom.DETECTOR_PITCH: "the detector's pitch",
    Freedom.SLANT: "the detector's slant",
}
_LAYOUTS = {"bars": "bars", "measured": "measured markers", "column": "a column of balls"}


def causes(winner: Trial, leader: Trial) -> str:
    """What the leader allows for and the winner does not."""
    more = leader.fit.beam.free & ~winner.fit.beam.free
    names = [name for freedom, (_, name) in _FREEDOMS.items() if freedom in more]
    names += [
        effect.name + " (try --pixel-aspect)" * (effect == OBLONG_PIXELS)
        for effect in leader.hypothesis.effects
        if effect not in winner.hypothesis.effects
    ]
    return " and ".join(dict.fromkeys(names))


def attempts(trials: Sequence[Trial], standing: Standing, winner: Trial) -> tuple[Attempt, ...]:
    """All trials, in order."""
    return tuple(
        Attempt(_described(trial), _outcome(trial, standing, winner), None if trial.failed else round(trial.score, 1))
        for trial in trials
    )


def _described(trial: Trial) -> str:
    h: Hypothesis = trial.hypothesis
    beam = "fan beam" if h.layout == "bars" else "cone beam" if h.cone else "parallel beam"
    parts = [_LAYOUTS.get(h.layout, f"{h.layout} layout"), beam]
    parts += ["steady stage"] * h.free.steady + ["nominal angles"] * (Freedom.ANGLE not in h.free)
    parts += [name for freedom, (name, _) in _FREEDOMS.items() if name and freedom in h.free]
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


def _outcome(trial: Trial, standing: Standing, winner: Trial) -> str:
    if trial.cause:
        return trial.cause.value
    if trial is winner:
        return "accepted"
    if trial in standing.family and trial.score > winner.score:
        return "frees more than was asked for or can be stored; the error bars allow for it"
    if trial.base in standing.replaced:
        return "a later pass took its place"
    return "scores less" if trial.score <= winner.score else "its fit to the images scores less"
