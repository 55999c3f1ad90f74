"""The mirror search: an initial estimate of the centre, the fan angle and the arc.

With the views in equal steps, the ray at view v and u columns from the axis has its conjugate at

    view v + lag + skew·u,    column −u,

where `lag` is the number of views in half a turn, and `skew` follows from the fan angle. Both are found by masked,
normalised cross-correlation of the scan with its mirror image (Padfield, IEEE Trans. Image Process. 21, 2012). It
needs only that opposite views look alike, so the detail is band-passed and its local contrast is normalised.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from sinocal.markerless.stated import Arc, Stated
from sinocal.markerless.views import Views
from sinocal.model import Cause, NoFitError
from sinocal.support.arrays import Floats, peak_offset

# The most views, rows and columns: at a given arc, the same at a low dose or in a narrow overlap, and over all arcs.
_AT_ONE_ARC, _AT_A_LOW_DOSE, _IN_A_NARROW_OVERLAP = (180, 8, 320), (60, 8, 128), (256, 4, 640)
_OVER_ALL_ARCS = (128, 8, 128)
# Views are noisy if neighbours correlate less than this.
NOISY = 0.7
# What stays put may be the detector's, but it also holds a round sample's outline. It counts this much.
_STATIC = 0.3
# The perspectives that are tried, per width of the detector, where none is stated, and how many of them over all arcs.
_PERSPECTIVES = (0, -0.15, 0.15, -0.3, 0.3, -0.5, 0.5, -0.75, 0.75)
_IN_THE_ARC_SEARCH, _OF_A_SHORT_SCAN = 7, (-1.0, 1.0)
# The longest arc that is looked for, in turns. A longer scan would match at a third of its true arc.
_MOST_TURNS = 5.2
# Where no arc is stated, the search for one first takes out a running mean over this share of the views.
_HIGH_PASS = 1 / 8
# A correlation is discounted by so many standard errors, so that a small overlap cannot win by chance.
_CHANCE = 3
# Ends that lie this far short of half a turn still look like mirror images.
NEARLY_HALF_A_TURN = np.radians(170)
# From this arc on, conjugate rays show a fan. From the next on, the mean view is its own mirror image.
SHORT_SCAN, _FULL_TURN = np.radians([186, 340]).tolist()
# In Fisher's z: a clear lead, and what an axis loses per squared width off its nominal place. A full turn allows more.
_LEAD, _OFF_PLACE, _OFF_PLACE_IN_A_FULL_TURN = 0.2, 4, 0.5
# What a mismatch of the outline costs, per its usual power.
_OUTLINE = 0.25
# Against neighbouring views: a close match's mismatch, at most; a strong one's correlation, and a significant one's.
_CLOSE, _STRONG, _SIGNIFICANT = 2, 0.75, 0.45
# The share of the neighbours' correlation that a true match keeps, at least, in the detail that moves.
_LEAST_IN_MOVING_DETAIL = 1 / 3
# An arc within this share of the stated one is left to the fit. A centre this share of the width away is another one.
_LEFT_TO_THE_FIT, _ELSEWHERE = 0.01, 0.02
# An arc that was found within this share of a full turn, or of half a turn, stands for it.
_NEAR_THE_CUSTOM = 0.015
# To overrule the stated arc takes a larger share of their correlation, and more still if only the ends meet.
_OTHER_ARC, _OTHER_HALF_TURN = 0.55, 0.85


@dataclass(frozen=True)
class Match:
    """The `centre` is in px from the detector's middle, and the true arc is `stretch` times the stated one.

    `score` is Fisher's z of the `correlation`, less what chance and an unlikely centre take off. `neighbours`
    is the correlation of each view with the next, in the same columns.
    """

    score: float
    correlation: float
    centre: float
    perspective: float
    neighbours: float
    stretch: float = 1.0

    @property
    def is_close(self) -> bool:
        """Whether opposite views are about as alike as neighbours."""
        return self.is_strong and self.correlation > 1 - _CLOSE * (1 - self.neighbours)

    @property
    def is_strong(self) -> bool:
        """Whether opposite views keep most of the neighbours' correlation."""
        return self.is_significant and self.correlation > _STRONG * self.neighbours

    @property
    def failure(self) -> NoFitError:
        """For a match that is too weak."""
        detail = f"{max(self.correlation, 0):.2f}, and neighbouring ones at {self.neighbours:.2f}"
        return NoFitError(Cause.NO_MIRROR, detail)

    def leads(self, other: "Match") -> bool:
        return self.score > other.score + _LEAD / 2

    @property
    def is_significant(self) -> bool:
        """Beyond chance, and no small share of how alike `neighbours` are."""
        return self.score > _LEAD / 2 and self.correlation > _SIGNIFICANT * self.neighbours


def mirror_search(views: Views, angle: Floats, stated: Stated) -> Match:
    """The best match at the stated arc and fan angle, unless another is clearly better."""
    match = _at_the_best_arc(views, angle, stated)
    if stated.perspective and not match.is_close:
        other = _at_the_best_arc(views, angle, replace(stated, perspective=None))
        if other.is_close and other.score > match.score + _LEAD:
            match = other
    true_angle = match.stretch * angle
    if np.ptp(true_angle) > _FULL_TURN and match.is_significant and _is_only_static(views, true_angle, match):
        return replace(match, score=-np.inf, correlation=0.0)
    return match


def _at_the_best_arc(views: Views, angle: Floats, stated: Stated) -> Match:
    perspectives = [perspective / views.width for perspective in _PERSPECTIVES]
    if stated.perspective:
        perspectives = [stated.perspective, -stated.perspective]
    elif stated.is_cone is False:
        perspectives = [0.0]

    def at_arc(stretch: float, with_fan: bool) -> Match:
        tried = perspectives if with_fan or stated.perspective else [0.0]
        return replace(_at_arc(views, angle * stretch, tried, stated.centre), stretch=stretch)

    # Half a turn has too few conjugate rays to choose a fan by.
    arc = float(np.ptp(angle))
    if stated.arc is Arc.UNKNOWN:
        # The fan of a short scan spans more of its views than that of a full turn.
        skews = [*perspectives, *(skew / views.width for skew in _OF_A_SHORT_SCAN)]
        found = _other_stretch(views, angle, skews, _HIGH_PASS) or _other_stretch(views, angle, skews)
        return _at_any_arc(lambda stretch: at_arc(stretch, stretch * arc > SHORT_SCAN), found)
    skews = perspectives[:_IN_THE_ARC_SEARCH]
    match = at_arc(1.0, arc > SHORT_SCAN)

    def is_elsewhere(other: Match) -> bool:
        return other.is_close and abs(other.centre - match.centre) > _ELSEWHERE * views.width

    if match.is_close and arc <= SHORT_SCAN:
        # The two ends of a full turn match too, if the object is round. Another centre gives that away, or its detail.
        other = at_arc(2.0, False)
        if not (other.is_close and other.correlation > match.correlation):
            return match
        return other if is_elsewhere(other) or round(_other_stretch(views, angle, skews) or 1, 1) == 2 else match
    stretch = _other_stretch(views, angle, skews) or 1.0
    if abs(stretch - 1) < _LEFT_TO_THE_FIT:
        return match
    other = at_arc(stretch, stretch * arc > SHORT_SCAN)
    # A fan that was allowed at the other arc may fit at the stated one too.
    if arc <= SHORT_SCAN and other.perspective and (with_fan := at_arc(1.0, True)).score > other.score:
        return match if match.is_significant else with_fan
    lead, gain = other.score - match.score, np.arctanh(other.correlation) - np.arctanh(match.correlation)
    is_better = (lead > _LEAD and gain > _LEAD / 2) or (lead > 0 and is_elsewhere(other))
    least = _OTHER_ARC if stretch * arc > SHORT_SCAN else _OTHER_HALF_TURN
    is_strong = other.score > 2 * _LEAD and other.correlation > least * other.neighbours
    return other if is_better and is_strong else match


def _at_any_arc(at_arc: Callable[[float], Match], found: float | None) -> Match:
    """At the share of a full turn that was `found`, or at a customary one. It has no score unless it convinces.

    Two ends match by accident if the sample is symmetric from that side, so the longer arc wins a tie.
    """
    customary = [share for share in (1.0, 0.5) if not found or abs(found / share - 1) > _NEAR_THE_CUSTOM]
    matches = [at_arc(share) for share in ([found] if found else []) + customary]
    best = max(matches, key=lambda match: match.score)
    rivals = [match for match in matches if not best.leads(match)]
    if close := [match for match in rivals if match.is_close]:
        return max(close, key=lambda match: match.stretch)
    stands_out = best.stretch == found and best.is_significant
    if len(rivals) > 1 or not (stands_out or (best.is_strong and best.score > 2 * _LEAD)):
        return replace(best, score=-np.inf)
    return best


def _in_equal_steps(views: Views, angle: Floats, most: tuple[int, int, int]) -> Views:
    """Binned to at `most` so many views, rows and columns. The first view and the last stay where they are."""
    small, count = views.binned(*most[1:]), min(len(angle), most[0])
    place = np.interp(np.linspace(angle[0], angle[-1], count), angle, np.arange(len(angle)))
    tent = np.maximum(1 - np.abs(place[:, None] - np.arange(len(angle))) / (len(angle) / count), 0)
    tent = (tent / tent.sum(axis=1, keepdims=True)).astype(np.float32)
    return replace(small, values=np.tensordot(tent, small.values, 1), weights=np.tensordot(tent, small.weights, 1))


def _autocorrelation(detail: Floats) -> Floats:
    """(lags, twice the centre's column): between views 1, 2, … steps apart, in the columns that have a mirror image."""
    views, _, columns = detail.shape
    lagged = [np.einsum("vrc,vrc->c", detail[lag:], detail[: views - lag]) for lag in range(views // 4)]
    sums = np.cumsum(np.pad(lagged, ((0, 0), (1, 0))), axis=1, dtype=float)
    doubled = np.arange(fft.next_fast_len(2 * columns, real=True))
    shared = sums[:, np.minimum(doubled + 1, columns)] - sums[:, np.clip(doubled + 1 - columns, 0, columns)]
    return np.asarray(np.maximum(shared[1:], 0) / (shared[0] + 1e-30))


def _row_spectra(detail: Floats, weights: Floats, place: Floats) -> list[Floats]:
    """Of the detail, its power and its mask, at the fractional views `place` (n, columns)."""
    from sinocal.markerless.kernels import between_views

    last = len(detail) - 1
    inside = ((place > -0.5) & (place < last + 0.5))[:, None]
    values, mask = (np.empty((len(place), rows, detail.shape[2]), np.float32) for rows in (detail.shape[1], 1))
    between_views(detail, np.clip(place, 0, last), values)
    measured = weights.mean(axis=1, keepdims=True)
    between_views(measured / (measured.max() + np.float32(1e-9)), np.clip(place, 0, last), mask)
    size = fft.next_fast_len(2 * detail.shape[2], real=True)
    return [fft.rfft(part * inside, size) for part in (values, np.sum(values**2, axis=1, keepdims=True), mask)]


def _correlation(
    first: list[Floats], second: list[Floats], inverse: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Of one side with the other's mirror image, and the area that they share, over twice the centre's column.

    `inverse` leads back from a product of spectra.
    """
    (values, power, mask), (other_values, other_power, other_mask) = first, second
    area = np.maximum(inverse(mask * other_mask), 1e-3)
    own, other = inverse(power * other_mask), inverse(mask * other_power)
    # Where both sides show next to nothing, they do not match.
    variance = np.maximum(own * other, 0) + (0.1 * area * own.max() / area.max()) ** 2
    # A slope changes its sign in the mirror.
    correlation = -inverse(np.sum(values * other_values, axis=1, keepdims=True)) / np.sqrt(variance + 1e-30)
    return np.clip(correlation, -0.99, 0.99), area


def _score(correlation: Floats, area: Floats, detail: Floats, alike: Floats) -> Floats:
    """`alike` is the detail's autocorrelation: each further view adds less than one independent sample."""
    _, rows, columns = detail.shape
    doubled = np.arange(area.shape[-1])
    shared_columns = np.maximum(np.minimum(doubled + 1, 2 * columns - 1 - doubled), 1e-3)
    shared_views = area / shared_columns
    independent_views = 1 + np.maximum(shared_views - 1, 0) / (1 + 2 * np.sum(alike**2, axis=0))
    samples = np.minimum(area, shared_columns) / 5 * np.sqrt(rows) * independent_views
    score = np.arctanh(correlation) - _CHANCE / np.sqrt(samples)
    return np.where((shared_columns > 6) & (shared_views > 0.3), score, -np.inf)


def _off_place(views: Views, count: int, arc: Floats | float, nominal: float | None) -> Floats:
    """What each of so many doubled columns loses, for lying off the axis' nominal place."""
    offset = (views.u[0] + np.arange(count) / 2 * views.pixel - (nominal or 0.0)) / views.width
    is_open = np.greater(arc, _FULL_TURN) & (nominal is None)
    return np.asarray(np.where(is_open, _OFF_PLACE_IN_A_FULL_TURN, _OFF_PLACE) * offset**2)


def _at_arc(views: Views, angle: Floats, perspectives: Sequence[float], nominal: float | None) -> Match:
    """The best centre and perspective for these angles. A low dose may need a coarser scale, and a half fan a finer."""
    arc = float(np.ptp(angle))

    def at(size: tuple[int, int, int], static: float) -> Match:
        return _at_scale(_in_equal_steps(views, angle, size), arc, static, perspectives, nominal)

    matches = [at(_AT_ONE_ARC, _STATIC if arc > _FULL_TURN else 1.0)]
    if matches[0].neighbours <= NOISY:
        matches.append(at(_AT_A_LOW_DOSE, 1.0))
    if arc > _FULL_TURN and len(views.u) > _AT_ONE_ARC[2] and not matches[0].is_close:
        matches.append(at(_IN_A_NARROW_OVERLAP, _STATIC))
    return max(matches, key=lambda match: match.score)


def _is_only_static(views: Views, angle: Floats, match: Match) -> bool:
    """Whether a full turn matches only by what stays put, though detail moves. Dust is its own mirror image."""
    steps = _in_equal_steps(views, angle, _AT_ONE_ARC)
    moving = _at_scale(steps, float(np.ptp(angle)), 0.0, [match.perspective], match.centre, is_held=True)
    return moving.neighbours > NOISY / 2 and moving.correlation < _LEAST_IN_MOVING_DETAIL * moving.neighbours


def _at_scale(
    views: Views, arc: float, static: float, perspectives: Sequence[float], nominal: float | None, is_held: bool = False
) -> Match:
    """For views in equal steps, whose mean counts `static` times. The centre may be held at the `nominal` one."""
    detail = np.concatenate([views.normalised_detail(static, scale) for scale in (1, 3)], axis=1)
    outline = ndimage.gaussian_filter1d(views.values.mean(axis=1, keepdims=True), 2.0, order=1, mode="nearest")
    outline *= views.weights.mean(axis=1, keepdims=True)
    alike, last = _autocorrelation(detail), len(detail) - 1
    lag = min(np.pi / arc, 1) * last

    def inverse(product: Floats) -> Floats:
        return np.asarray(fft.irfft(product.sum(axis=(0, 1)), fft.next_fast_len(2 * len(views.u), real=True)))

    matches = []
    for perspective in perspectives:
        fan = np.arctan(perspective * views.u) * last / arc
        reach = int((last - lag) / 2 + np.abs(fan).max())
        first = (last - lag) / 2 + np.arange(-reach, reach + 1)[:, None] - fan
        one, other = (_row_spectra(detail, views.weights, place) for place in (first, first + lag))
        correlation, area = _correlation(one, other, inverse)
        score = _score(correlation, area, detail, alike) - _off_place(views, len(area), arc, nominal)
        if arc > _FULL_TURN:
            # Band-passed, an edge near the detector's side is its own mirror image. Its outline is none.
            one, other = (_row_spectra(outline, views.weights, place) for place in (first, first + lag))
            mismatch = inverse(one[1] * other[2] + one[2] * other[1] + 2 * one[0] * other[0]) / (2 * area)
            score -= _OUTLINE * np.minimum(mismatch / (np.mean(outline**2) + 1e-30), 2)
        place = round(2 * ((nominal or 0.0) - views.u[0]) / views.pixel) if is_held else score.argmax()
        best = int(np.clip(place, 1, len(score) - 2))
        centre = views.u[0] + (best + peak_offset(*correlation[best - 1 : best + 2])) / 2 * views.pixel
        neighbours = float(alike[0, best])
        matches.append(Match(float(score[best]), float(correlation[best]), float(centre), perspective, neighbours))
    return max(matches, key=lambda match: match.score)


def _other_stretch(views: Views, angle: Floats, perspectives: Sequence[float], high_pass: float = 0.0) -> float | None:
    """The true arc over the stated one, if one lag stands out from all others.

    A running mean over the share `high_pass` of the views is taken out. That sharpens the peak of a short scan, but
    blunts that of half a turn, where only the ends match.
    """
    views = _in_equal_steps(views, angle, _OVER_ALL_ARCS)
    detail = views.normalised_detail(0.0)
    if high_pass:
        detail -= ndimage.uniform_filter1d(detail, int(high_pass * len(detail)) | 1, axis=0)
    alike, lags = _autocorrelation(detail), np.arange(len(detail))
    arcs = np.pi * lags[-1] / np.maximum(lags, 1e-3)

    def inverse(product: Floats) -> Floats:
        by_lag = fft.ifft(product[:, 0], axis=0)[: len(lags)]
        return np.asarray(fft.irfft(by_lag, fft.next_fast_len(2 * len(views.u), real=True)))

    scores, correlations = np.full(len(lags), -np.inf), np.zeros(len(lags))
    # The views that a fan spans depend on the arc, so one between a short scan and a full turn stands for all.
    for perspective in perspectives:
        place = lags[:, None] - np.arctan(perspective * views.u) * lags[-1] / np.radians(300)
        spectra = [
            fft.fft(part, fft.next_fast_len(2 * len(lags)), axis=0)
            for part in _row_spectra(detail, views.weights, place)
        ]
        correlation, area = _correlation([np.roll(part[::-1], 1, axis=0) for part in spectra], spectra, inverse)
        score = _score(correlation, area, detail, alike) - _off_place(views, area.shape[1], arcs[:, None], None)
        best = lags, score.argmax(axis=1)
        correlations = np.where(score[best] > scores, correlation[best], correlations)
        scores = np.maximum(scores, score[best])
    lag = int(np.argmax(np.where(arcs < _MOST_TURNS * 2 * np.pi, scores, -np.inf)))
    # A round object is its own mirror image at any lag, and one with a symmetry at several.
    apart = np.abs(lags % (2 * max(lag, 1)) - lag) > len(lags) / 10
    if not scores[lag] > scores[apart].max(initial=0) + _LEAD / 2:
        return None
    if lag == lags[-1]:
        return float(np.pi * (len(angle) - 1) / len(angle) / np.ptp(angle))
    return float(np.pi * lags[-1] / (lag + peak_offset(*correlations[lag - 1 : lag + 2])) / np.ptp(angle))
