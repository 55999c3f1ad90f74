"""The search: every hypothesis that was tried on a scan, with markers and without. Each is fitted on first demand."""

from collections.abc import Callable, Iterator
from functools import cached_property

from sinocal.fitting.fit import Fit
from sinocal.markerless.stated import Stage
from sinocal.model import Centres, Detector, Failure, Hypothesis, NoFitError, Options, Scan
from sinocal.selection.circle import to_fit
from sinocal.selection.fitter import Fitter
from sinocal.selection.fresh import fresh_hypotheses, likeliest
from sinocal.selection.propose import propose
from sinocal.selection.score import score
from sinocal.selection.trial import Proposal, Standing, Trial
from sinocal.selection.unmarked import Unmarked, fit_object, stages
from sinocal.support.progress import tracked


class Search:
    """`trials` are those with markers, and `object_trials` those without, by what they take the stage to do."""

    def __init__(self, given: Scan | Centres, detector: Detector, options: Options) -> None:
        self.given, self.detector, self.options = given, detector, options
        self.fitter = Fitter(given, detector, to_fit(options, detector, bare=False))
        self.object_options = to_fit(options, detector, bare=True)
        self.trials: list[Trial] = []
        self.object_trials: dict[Stage, Unmarked | Failure] = {}

    @property
    def may_use_the_object(self) -> bool:
        return isinstance(self.given, Scan) and not self.options.needs_markers

    @cached_property
    def first_markers(self) -> Standing | None:
        """The first fit in the likeliest way to read the images."""
        self._try_markers(lambda: likeliest(self._fresh()), until_a_fit=True)
        return Standing.of(self.trials)

    @cached_property
    def markers(self) -> Standing | None:
        """The best fit in any way."""
        self._try_markers(self._fresh, until_a_fit=False)
        return Standing.of(self.trials)

    def object_fit(self, steady_only: bool = False) -> Unmarked | None:
        """The fit without markers that moves least."""
        if not self.may_use_the_object:
            return None
        assert isinstance(self.given, Scan)
        for stage in stages(self.given, self.object_options):
            if steady_only and stage is Stage.MOVING:
                continue
            if stage not in self.object_trials:
                try:
                    self.object_trials[stage] = fit_object(self.given, self.object_options, stage)
                except NoFitError as error:
                    self.object_trials[stage] = error.failure
            if isinstance(found := self.object_trials[stage], Unmarked):
                return found
        return None

    def _fresh(self) -> Iterator[Hypothesis]:
        return fresh_hypotheses(self.given, self.fitter.options, self.fitter.first_look)

    def _try_markers(self, fresh: Callable[[], Iterator[Hypothesis]], until_a_fit: bool) -> None:
        """Propose, fit and score, until nothing is proposed."""
        if self.options.rig.bare:
            return
        while proposals := propose(self.trials, fresh(), self.fitter.options):
            for hypothesis, parent in tracked(proposals, _description(proposals[0]), len(proposals)):
                self.trials.append(self._trial(hypothesis, parent))
            if until_a_fit and not self.trials[-1].failed:
                return

    def _trial(self, hypothesis: Hypothesis, parent: Trial | None) -> Trial:
        outcome = self.fitter.fit(hypothesis, parent)
        lit = self.fitter.source(hypothesis).lit if isinstance(outcome, Fit) else slice(None)
        abscissa = self.fitter.options.abscissa(self.given.views)[lit]
        return Trial(hypothesis, parent, outcome, score(outcome, parent, abscissa))


def _description(proposal: Proposal) -> str:
    hypothesis, parent = proposal
    if parent and parent.hypothesis.way_to_read == hypothesis.way_to_read:
        return "Refining and checking the fit"
    return f"Trying {hypothesis.images.value}"
