"""The loop's record: each hypothesis with what came of it, and which of them lead."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sinocal.fitting.fit import Fit
from sinocal.model import Cause, Failure, Hypothesis, Misreading
from sinocal.model.hypothesis import SLIP
from sinocal.support.chance import DECISIVE

Outcome = Fit | Failure

# A later pass that keeps less than this share of the views has gone astray, and must win by its score.
_KEPT = 0.9
_CLEAR_LEAD = 3 * DECISIVE


@dataclass(frozen=True, eq=False)
class Trial:
    """`score` is −∞ for a failure. The `parent` is the trial that this one changes in one thing, or fits again."""

    hypothesis: Hypothesis
    parent: "Trial | None"
    outcome: Outcome
    score: float

    @property
    def fit(self) -> Fit:
        assert isinstance(self.outcome, Fit)
        return self.outcome

    @property
    def failed(self) -> bool:
        return isinstance(self.outcome, Failure)

    @property
    def cause(self) -> Cause | None:
        """Why it failed, if it did."""
        return self.outcome.cause if isinstance(self.outcome, Failure) else None

    @property
    def base(self) -> "Trial":
        """The fit to the images whose evidence this one shares, which may be itself."""
        varies = self.parent is not None and self.parent.hypothesis.passes == self.hypothesis.passes
        return self.parent.base if self.parent and varies else self

    def lineage(self) -> Iterator["Trial"]:
        """Itself, and then those that it came from."""
        yield self
        yield from self.parent.lineage() if self.parent else ()


# A hypothesis, and the trial that it starts from.
Proposal = tuple[Hypothesis, Trial | None]


def best(trials: Sequence[Trial]) -> Trial:
    return max(trials, key=lambda trial: trial.score)


@dataclass(frozen=True, eq=False)
class Standing:
    """The best fit to the images is the `base`, and its `family` are the fits to the same evidence.

    The `leader` is the best of those. The `winner` is the best that may be the result, if any may yet.
    Later passes have `replaced` some fits to the images.
    """

    base: Trial
    family: list[Trial]
    leader: Trial
    winner: Trial | None
    replaced: list[Trial]

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "Standing | None":
        """None while there is no fit. A later pass over the images takes the place of the one that it started from."""
        fitted = [trial for trial in trials if not trial.failed]
        bases = [trial for trial in fitted if trial.base is trial]
        replaced = [
            trial.parent.base for trial in bases if trial.parent and _views(trial) >= _KEPT * _views(trial.parent)
        ]
        if not bases:
            return None
        base = max((trial for trial in bases if trial not in replaced), key=_credit)
        family = [trial for trial in fitted if trial.base is base]
        admissible = [trial for trial in family if trial.hypothesis.admissible and not _blames_wrongly(trial, family)]
        return cls(base, family, best(family), best(admissible) if admissible else None, replaced)

    def best_from(self, trial: Trial) -> Trial:
        """Among it and all that came from it."""
        return best([other for other in self.family if trial in other.lineage()])


def _credit(trial: Trial) -> float:
    """Its score. Another reading of a start may be its mirror image, which fits alike, so it needs a clear lead."""
    return trial.score - _CLEAR_LEAD * (trial.hypothesis.misreading is not Misreading.NONE)


def _views(trial: Trial) -> int:
    return int(trial.fit.observed.used.sum())


def _blames_wrongly(trial: Trial, family: list[Trial]) -> bool:
    """Whether it lets a marker slip where another change to the same fit explains more."""
    slips = any(effect.name == SLIP for effect in trial.hypothesis.effects)
    return slips and any(other.parent is trial.parent and other.score > trial.score for other in family)
