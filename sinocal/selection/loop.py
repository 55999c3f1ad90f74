"""The one loop."""

from sinocal.fitting.fit import Fit
from sinocal.selection.fitter import Fitter
from sinocal.selection.fresh import fresh_hypotheses
from sinocal.selection.propose import propose
from sinocal.selection.score import score
from sinocal.selection.trial import Proposal, Trial
from sinocal.support.progress import tracked


def search(fitter: Fitter) -> list[Trial]:
    """Propose, fit and score, until nothing is proposed. `Standing.of` the trials names the winner."""
    given, options, trials = fitter.given, fitter.options, list[Trial]()
    while proposals := _proposals(trials, fitter):
        for hypothesis, parent in tracked(proposals, _description(proposals[0]), len(proposals)):
            outcome = fitter.fit(hypothesis, parent)
            lit = fitter.source(hypothesis).lit if isinstance(outcome, Fit) else slice(None)
            trials.append(
                Trial(hypothesis, parent, outcome, score(outcome, parent, options.abscissa(given.views)[lit]))
            )
    return trials


def _description(proposal: Proposal) -> str:
    hypothesis, parent = proposal
    if parent and parent.hypothesis.way_to_read == hypothesis.way_to_read:
        return "Refining and checking the fit"
    return f"Trying {hypothesis.images.value}"


def _proposals(trials: list[Trial], fitter: Fitter) -> list[Proposal]:
    return propose(trials, fresh_hypotheses(fitter.given, fitter.options, fitter.first_look), fitter.options)
