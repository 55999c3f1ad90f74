"""The posterior about a beam, in Laplace's approximation, and the Bayes factors of the parameters that may be held."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from sinocal.markerless.motion import Motion, likely_motion
from sinocal.markerless.moves import Move, per_pixel
from sinocal.markerless.parameters import Modes, Parameter, Prior, modes_with, spans, to_step
from sinocal.markerless.reprojection import Reprojection
from sinocal.markerless.sandwich import SHARED, Linearisation, sandwich
from sinocal.support.arrays import Floats, Mask
from sinocal.support.chance import FALSE_ALARMS, significant_stds

# Before the data are seen, one scan in thirty is taken to need a given held parameter.
_PRIOR_ODDS = -np.log(30)
# A common parameter leaves its prior behind once it is significantly beyond so many of its standard deviations.
_TAIL = 3
# A motion has so many modes that it can mimic a common parameter, whose log odds therefore count this many times.
_SIMPLER = 2.5
# Over a motion's many modes, the allowance for shared errors would hide what each shows faintly. This much is undone.
_BOLDER = 0.8 * SHARED
_DRAWS = 32


@dataclass(frozen=True, eq=False)
class Test:
    """The log `odds` that a parameter is needed, and the reprojection error in px if it is needed but held.

    The `step` (views, moves) would free a held parameter, and hold a free one. A held motion's `size` is its standard
    deviation in its move's unit, if there is any.
    """

    parameter: Parameter
    odds: float
    error_px: float
    step: Floats
    size: float = 0.0

    @property
    def probability(self) -> float:
        return float(special.expit(self.odds + _PRIOR_ODDS))

    @property
    def is_decisive(self) -> bool:
        return self.probability > 1 - FALSE_ALARMS


class Posterior:
    """`amounts` of the modes lead to its peak, and `root` is a root of its covariance. Both are 0 in held modes.

    `gain` is the logarithm of how much the data have narrowed the prior.
    """

    def __init__(self, found: list[Linearisation], modes: list[Modes], prior: Prior, free: Parameter) -> None:
        self.views, self.modes, self.free = prior.views, modes, free
        self.groups = list(zip(self.modes, spans(self.modes), strict=True))
        self.now = np.concatenate([group.now for group in self.modes])
        self.parts = [sandwich(part, self.modes, self.views.pixel) for part in found]
        self.information = sum((information for information, _ in self.parts), np.zeros((len(self.now), len(self.now))))
        self.score = sum((score for _, score in self.parts), np.zeros(len(self.now)))
        variance = np.concatenate([group.variance for group in self.modes])
        noise = 1 / np.maximum(np.diag(self.information), 1e-100)
        apparent = self.now + self.score * noise
        variance = np.where(
            apparent**2 > significant_stds() ** 2 * (noise + _TAIL**2 * variance), apparent**2, variance
        )
        # Each motion in turn is judged by what the parameters before it cannot explain.
        settled, across = modes_with(self.modes, free & ~Parameter.MOTIONS), None
        self._find_peak(settled, variance)
        for group, span in self.groups:
            if group.is_motion and group.parameter in free:
                information, score = self._beside_the_peak(span)
                motion = self._motion(group, information, score, group.now, across)
                variance[span] = motion.variances
                if across is not None and group.move is Move.ALONG:
                    # What jitters across the axis may do so along it, as far as the object would hide that.
                    jitter = (across[0] * self.views.pixel) ** 2 + np.var(np.diff(prior.shifts[:, 0])) / 2
                    hidden = 1 / np.maximum(np.diag(information), 1 / (0.7 * jitter))
                    variance[span] = np.maximum(motion.variances, hidden)
                across = motion.sizes if across is None else across
                settled[span] = True
                self._find_peak(settled, variance)

    def _find_peak(self, free: Mask, variance: Floats) -> None:
        std, information = np.sqrt(variance[free]), self.information[np.ix_(free, free)]
        lower = linalg.cholesky(np.eye(len(std)) + information * np.outer(std, std), lower=True, check_finite=False)
        self.root = np.zeros((len(free), len(std)))
        self.root[free] = linalg.solve_triangular(lower, np.diag(std), lower=True, check_finite=False).T
        from_the_mean = self.root @ (self.root[free].T @ (self.score[free] + information @ self.now[free]))
        self.amounts = from_the_mean - self.now * free
        self.gain = float(np.log(np.diag(lower)).sum())

    def _beside_the_peak(self, span: slice) -> tuple[Floats, Floats]:
        """The information and the score of further modes, as the free ones make way for them."""
        coupling = self.information[span] @ self.root
        return self.information[span, span] - coupling @ coupling.T, self.score[span] - self.information[
            span
        ] @ self.amounts

    def _unit(self, move: Move) -> float:
        return float(self.views.pixel * per_pixel(self.views.width)[move])

    def _motion(self, group: Modes, information: Floats, score: Floats, now: Floats, like: Floats | None) -> Motion:
        return likely_motion(information, score, now, group.variance, self._unit(group.move), like)

    @property
    def step(self) -> Floats:
        """To the peak, as (views, moves)."""
        return to_step(self.modes, self.amounts)

    def draws(self) -> Floats:
        """Steps (n, views, moves) whose squares sum to the variance. Many modes are probed with random signs."""
        root = self.root
        if root.shape[1] > _DRAWS:
            root = root @ np.random.default_rng(0).choice([-1.0, 1.0], (root.shape[1], _DRAWS)) / np.sqrt(_DRAWS)
        return to_step(self.modes, root.T)

    def disagreement(self) -> Floats:
        """Steps (models, views, moves): how far each model pulls away from the others, as blocks of the data do."""
        pulls = np.reshape(
            [score - information @ self.amounts for information, score in self.parts], (-1, len(self.now))
        )
        shares = np.reshape([np.diag(information) for information, _ in self.parts], pulls.shape)
        pulls -= shares / (shares.sum(axis=0) + 1e-300) * pulls.sum(axis=0)
        return to_step(self.modes, 2 * pulls @ self.root @ self.root.T)

    def tests(self, reprojection: Reprojection) -> list[Test]:
        """Of the held parameters, and of the optional ones that are free."""
        optional = Parameter.OPTIONAL & self.free
        tests = [
            self._test_free(group, span, reprojection) for group, span in self.groups if group.parameter in optional
        ]
        pending = [(group, span) for group, span in self.groups if group.parameter not in self.free]
        information, score = self._beside_the_peak(slice(None))
        # One fault also shows a little as others. So the likeliest goes first, and the rest get what it leaves.
        while pending:
            found = [
                self._test_held(group, span, information[span, span], score[span], reprojection)
                for group, span in pending
            ]
            best = int(
                np.argmax([test.odds * (1 if test.parameter in Parameter.MOTIONS else _SIMPLER) for test, _ in found])
            )
            test, variance = found[best]
            if test.probability < 0.5:
                return tests + [test for test, _ in found]
            tests.append(test)
            _, span = pending.pop(best)
            gain = information[:, span] @ np.linalg.inv(information[span, span] + np.diag(1 / variance))
            information, score = information - gain @ information[span], score - gain @ score[span]
        return tests

    def _test_free(self, group: Modes, span: slice, reprojection: Reprojection) -> Test:
        """Of the step back to its plain value, by the ratio of Savage and Dickey."""
        covariance = self.root @ self.root[span.start]
        variance, amount = covariance[span.start], group.now[0] + self.amounts[span.start]
        step = to_step(self.modes, -amount * covariance / variance)
        return Test(group.parameter, _log_odds(amount, variance, group.variance[0]), reprojection.rms(step), step)

    def _test_held(
        self, group: Modes, span: slice, information: Floats, score: Floats, reprojection: Reprojection
    ) -> tuple[Test, Floats]:
        """With the variances that its modes likely have."""
        if group.is_motion:
            information, score = _BOLDER * information, _BOLDER * score
            motion = self._motion(group, information, score, 0 * group.now, None)
            step = self._with_response(span, np.linalg.solve(information + np.diag(1 / motion.variances), score))
            jitter, drift = motion.sizes * self._unit(group.move)
            size = np.sqrt(jitter**2 + drift**2 * group.variance.sum() / len(group.basis))
            error = max(size * reprojection.of_scatter(group.move), reprojection.rms(step))
            return Test(group.parameter, motion.odds, error, step, float(size)), motion.variances
        variance = float(1 / (max(information[0, 0], 0) + 1 / group.variance[0]))
        amount = float(score[0] * variance)
        step = self._with_response(span, np.ones(1))
        error = np.sqrt(amount**2 + variance) * reprojection.rms(step)
        return Test(
            group.parameter, _log_odds(amount, variance, group.variance[0]), error, amount * step
        ), group.variance

    def _with_response(self, span: slice, held_amounts: Floats) -> Floats:
        """The step of these held modes, and of the free ones as they make way."""
        amounts = -self.root @ (self.root.T @ (self.information[:, span] @ held_amounts))
        amounts[span] = held_amounts
        return to_step(self.modes, amounts)


def _log_odds(amount: float, variance: float, prior_variance: float) -> float:
    """That a parameter with this posterior is not 0."""
    return float(amount**2 / variance + np.log(variance / prior_variance)) / 2
