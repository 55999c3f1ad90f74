"""What the object says of a geometry, as a parabola in some modes; its peak; and what the held modes would change."""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self

import numpy as np
from scipy import linalg

from sinocal.fitting.variation import NOMINAL_DISTANCE_STD
from sinocal.markerless.moves import Blur, Move, step_of
from sinocal.model.hypothesis import Effect
from sinocal.support.arrays import Floats, Ints
from sinocal.support.chance import significant_stds

_DRAWS, _STRETCHES = 24, 24


@dataclass(frozen=True, eq=False)
class Modes:
    """Ways (views, m) in which one move may vary over the views. They are held at 0 if they stand for an `effect`.

    `prior` holds their variances or their covariance, and `now` how far they stand from the prior's mean.
    """

    move: Move
    basis: Floats
    prior: Floats
    now: Floats | float = 0.0
    effect: Effect | None = None

    @classmethod
    def one(cls, move: Move, shape: Floats, std: float, now: float = 0.0, effect: Effect | None = None) -> Self:
        return cls(move, shape[:, None], np.array([std**2]), now, effect)


@dataclass(frozen=True, eq=False)
class Departure:
    """Something that a fit does not allow for, with the blur in px that it would leave.

    `odds` is the logarithm of the evidence for it. `size` is in the effect's own unit. The `step` (views, moves)
    would allow for it, where one is known.
    """

    effect: Effect
    blur_px: float
    odds: float
    size: float = 0.0
    step: Floats | None = None


@dataclass(frozen=True, eq=False)
class Peak:
    """The `amounts` of the modes that lead to the posterior's peak, and their covariance. Both are 0 where held."""

    amounts: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Parabola:
    """The logarithm of the likelihood is `score`·x − x·`information`·x/2, for amounts x of all modes in order."""

    modes: tuple[Modes, ...]
    information: Floats
    score: Floats

    def places(self, effect: Effect | None) -> Ints:
        """Of the modes that stand for this effect, or of the free ones."""
        return np.flatnonzero(
            np.repeat([modes.effect == effect for modes in self.modes], [modes.basis.shape[1] for modes in self.modes])
        )

    def spans(self) -> list[slice]:
        ends = list(accumulate((modes.basis.shape[1] for modes in self.modes), initial=0))
        return list(map(slice, ends, ends[1:]))

    def step(self, amounts: Floats) -> Floats:
        """(…, views, moves) from amounts (…, modes)."""
        parts = zip(self.modes, self.spans(), strict=True)
        return np.asarray(sum(step_of(modes.move, amounts[..., span] @ modes.basis.T) for modes, span in parts))

    def _prior(self, effect: Effect | None) -> Floats:
        own = (modes.prior for modes in self.modes if modes.effect == effect)
        return np.asarray(linalg.block_diag(*(np.diag(prior) if prior.ndim == 1 else prior for prior in own)))

    def peak(self) -> Peak:
        """A prior may hold what it likes at 0."""
        free, prior = self.places(None), self._prior(None)
        now = np.concatenate([modes.now + np.zeros(modes.basis.shape[1]) for modes in self.modes])[free]
        information = self.information[np.ix_(free, free)]
        amounts, covariance = np.zeros(len(self.score)), np.zeros(self.information.shape)
        covariance[np.ix_(free, free)] = own = np.linalg.solve(np.eye(len(free)) + prior @ information, prior)
        amounts[free] = own @ (self.score[free] + information @ now) - now
        return Peak(amounts, covariance)

    def draws(self, peak: Peak) -> Floats:
        """Steps (n, views, moves) whose mean square is the peak's variance. Signs make that exact for one mode."""
        scale = np.sqrt(np.abs(np.diag(peak.covariance)))
        free = np.flatnonzero(scale)
        sizes, directions = np.linalg.eigh(peak.covariance[np.ix_(free, free)] / np.outer(scale[free], scale[free]))
        amounts = np.zeros((_DRAWS, len(scale)))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(free)))
        amounts[:, free] = signs * np.sqrt(np.maximum(sizes, 0)) @ directions.T * scale[free]
        return self.step(amounts)

    def loosened(self, move: Move, std: float) -> Self:
        """With this much more error in what it says of a move's one mode."""
        bias = np.repeat([std * (modes.move is move) for modes in self.modes], [m.basis.shape[1] for m in self.modes])
        lost = self.information @ bias / (1 + bias @ self.information @ bias)
        information = self.information - np.outer(lost, self.information @ bias)
        return replace(self, information=information, score=self.score - lost * (bias @ self.score))

    def with_distance(self, perspective: float, nominal: float | None, side: float = 0.0) -> Self:
        """With a nominal perspective as the prior, unless the data contradict it. They must show an unknown `side`."""
        free = [k for k, modes in enumerate(self.modes) if modes.move is Move.PERSPECTIVE and not modes.effect]
        if not nominal or not free:
            return self
        peak, place, std = self.peak(), self.spans()[free[0]].start, NOMINAL_DISTANCE_STD * nominal
        found, variance = perspective + peak.amounts[place], abs(peak.covariance[place, place])
        # The other side lies twice the perspective away.
        sided = side or 2 * abs(found) * nominal > significant_stds() * variance
        if not sided or abs(abs(found) - nominal) > significant_stds() * np.sqrt(variance + std**2):
            return self
        modes = list(self.modes)
        now = perspective - np.copysign(nominal, side or found)
        modes[free[0]] = replace(modes[free[0]], prior=np.array([std**2]), now=now)
        return replace(self, modes=tuple(modes))

    def departures(self, peak: Peak, blur: Blur) -> list[Departure]:
        """Each effect in turn is set free, and the free modes make way for it."""
        found, left = [], self.score - self.information @ peak.amounts
        for effect in dict.fromkeys(modes.effect for modes in self.modes if modes.effect):
            held, root = self.places(effect), np.sqrt(self._prior(effect))
            ways = (np.eye(len(left))[:, held] - peak.covariance @ self.information[:, held]) @ root
            sizes, directions = np.linalg.eigh(root @ self.information[held] @ ways)
            sure, pull = 1 + np.maximum(sizes, 0), directions.T @ root @ left[held]
            amounts = ways @ directions @ (pull / sure)
            step, unsure = self.step(amounts), self.step((ways @ directions / np.sqrt(sure)).T)
            miss = float(np.sqrt(blur(step) ** 2 + len(held) * blur.squares(unsure).mean()))
            odds = float(np.sum(pull**2 / sure - np.log(sure)) / 2)
            found.append(Departure(effect, miss, odds, float(amounts[held[0]]), step))
        return found


def beside_shift(scores: Floats, information: Floats, held: bool, move: int) -> tuple[Floats, Floats]:
    """A move's scores and information (2, views) once the first move, a view's shift, has made way unless it is `held`.

    A small object far off the axis shifts with its angle, and only its own turn tells the two apart.
    """
    share = information[0, move] / (information[0, 0] + 1e-300) * (not held)
    return scores[move] - share * scores[0], information[move, move] - share * information[0, move]


def scatter(effect: Effect, move: Move, scores: Floats, information: Floats, blur: Blur) -> Departure:
    """A move that differs from view to view, from the scores and the information (2, views) of two parts of each.

    The parts share the move but not their noise, so their product shows it whatever the noise is.
    """
    common = np.sum(scores * information, axis=1) / (np.sum(information**2, axis=1) + 1e-300)
    products, total = np.prod(scores - common[:, None] * information, axis=0), information[0] @ information[1] + 1e-300
    # Neighbouring views see the same detail, and err alike.
    sums = np.array([stretch.sum() for stretch in np.array_split(products[products != 0], _STRETCHES)])
    sureness = max(sums.mean() / (sums.std() + 1e-300), 0) ** 2
    size = float(np.sqrt(max(products.sum() / total, 0)))
    return Departure(effect, size * blur.of_scatter(move), float(_STRETCHES / 2 * np.log1p(sureness) - 0.5), size)
