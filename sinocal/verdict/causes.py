"""The cause of a misfit of markers. Flags are named only if their fit is about as good as the best.

An effect that no flag fits is named only if it alone explains most of the misfit.
"""

from sinocal.model import Freedom, Options
from sinocal.model.hypothesis import DISTORTION, OBLONG_PIXELS
from sinocal.selection.trial import Standing, Trial
from sinocal.support.chance import DECISIVE

_CAUSES = {
    Freedom.PERSPECTIVE: "perspective",
    Freedom.SHIFT: "a stage that jitters",
    Freedom.MAGNIFICATION: "a changing magnification",
    Freedom.PITCH: "a pitch of the axis",
    Freedom.ROTATION: "a sample that rocks",
    Freedom.NOD: "a sample that rocks",
    Freedom.PROJECTION: "a source that moves on its own",
}
_REMEDIES = {DISTORTION: "correct the images first", OBLONG_PIXELS: "give --pixel-aspect"}


def cause_and_remedy(standing: Standing, winner: Trial, options: Options) -> str | None:
    """A sentence for the user, or None where no fit that was tried would solve the scan."""
    leader, own = standing.leader, winner.hypothesis.effects
    solving = [trial for trial in standing.family if trial.score > leader.score - DECISIVE]
    if by_flags := [trial for trial in solving if trial.hypothesis.effects == own]:
        free = max(by_flags, key=lambda trial: trial.score).fit.beam.free
        more = free & ~winner.fit.beam.free
        causes = dict.fromkeys(name for freedom, name in _CAUSES.items() if freedom in more)
        return f"The cause is {' and '.join(causes)}: {_flags(free, more, options)}." if causes else None
    added = [effect for effect in leader.hypothesis.effects if effect not in own]
    explains_most = leader.fit.variance < winner.fit.variance / 2 or not leader.fit.scatter.drifts
    if len(added) > 1 or not explains_most:
        return None
    return f"The cause is {added[0].name}: {_REMEDIES.get(added[0], 'fix the markers more firmly')}."


def _flags(free: Freedom, more: Freedom, options: Options) -> str:
    """All the changes that lead to these freedoms, of which the result lacks `more`."""
    give, leave_out = [], []
    if Freedom.PERSPECTIVE in more:
        give.append("--beam cone")
    if options.method == "moments":
        leave_out.append("--method")
    fits_more = more & ~(Freedom.PERSPECTIVE | Freedom.SLANT | Freedom.SHIFT)
    if options.free.steady and (fits_more or not free.steady):
        leave_out.append("--steady")
    if fits_more:
        give.append(f"--fit {','.join(_fits(free))}")
        if Freedom.ANGLE not in options.free and free & Freedom.POSE:
            leave_out.append("--fix-angles")
    changes = [f"{verb} {' '.join(flags)}" for verb, flags in (("give", give), ("leave out", leave_out)) if flags]
    return ", and ".join(changes)


def _fits(free: Freedom) -> list[str]:
    """The words of --fit. A rotation alone would hold the pitch at 0."""
    if Freedom.PROJECTION in free:
        return ["projection"]
    words = ["pose"] if free & Freedom.POSE else []
    return [*words, "magnification"] if Freedom.MAGNIFICATION in free else words
