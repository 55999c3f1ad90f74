"""The shadow of a round marker as a detector records it: blurred, then summed over each pixel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from sinocal.support.arrays import Floats, Ints, Mask

SAMPLES_PER_PIXEL = 32
# A hint is rough, and must hold both sizes of a cross.
_HINT_RATIO = 2.0


def reach(radius: float, blur: float) -> int:
    """How many pixels from its centre a shadow still shows."""
    return int(np.ceil(radius + 3 * blur + 1))


def clearance(place: Floats, radius: Floats) -> Floats:
    """How far each of the (views, shadows, D) lies from the nearest other, over the distance at which they touch."""
    radius = np.broadcast_to(radius, place.shape[:2]).T.copy()
    axes, nearest = place.T.copy(), np.full(radius.shape, np.inf)
    for one in range(1, len(radius)):
        gap = np.sqrt(sum((axis[:one] - axis[one]) ** 2 for axis in axes)) / (radius[:one] + radius[one])
        np.fmin(nearest[:one], gap, out=nearest[:one])
        nearest[one] = np.fmin.reduce(gap, initial=np.inf)
    return nearest.T.copy()


def crowded(column: Floats, radius: Floats, share: float = 1.0) -> Mask:
    """Which shadows have a clearance under `share`."""
    return clearance(column[..., None], radius) < share


@dataclass(frozen=True, eq=False)
class Profile:
    """Shadows of unit height, a row for each radius, against the signed distance from the centre in pixels."""

    table: Floats

    @property
    def distances(self) -> Floats:
        """Where the table's columns lie."""
        return (np.arange(self.table.shape[1]) - self.table.shape[1] // 2) / SAMPLES_PER_PIXEL

    def __call__(self, distance: Floats, which: Ints | int = 0) -> Floats:
        return self.with_slope(distance, which)[0]

    def with_slope(self, distance: Floats, which: Ints | int = 0) -> tuple[Floats, Floats]:
        """The values of row `which` at `distance`, and their derivative by it."""
        size = self.table.shape[1]
        place = np.clip(distance * SAMPLES_PER_PIXEL + size // 2, 0, size - 2)
        whole = place.astype(np.intp)
        index = whole + which * size
        value = self.table.take(index)
        rise = self.table.take(index + 1) - value
        return value + (place - whole) * rise, rise * SAMPLES_PER_PIXEL

    def with_tail(self, height: Floats, tail: float) -> "Profile":
        """As a detector that smears records shadows of these heights."""
        by_pixel = (height[:, None] * self.table).reshape(len(height), -1, SAMPLES_PER_PIXEL)
        table = recorded(by_pixel, tail, axis=1).reshape(self.table.shape) / height[:, None]
        table[:, :2] = table[:, -2:] = 0.0
        return Profile(table)


def disk_profile(radius: float | Floats, blur: float, least_reach: int = 0) -> Profile:
    """The projection √(1 − (x/r)²) of a disk or rod, under a Gaussian blur of this std. Lengths are in pixels."""
    radii = np.atleast_1d(radius)[:, None]
    size = 2 * fft.next_fast_len(max(reach(radii.max(), blur), least_reach) + 1) * SAMPLES_PER_PIXEL
    k = 2 * np.pi * fft.rfftfreq(size, 1 / SAMPLES_PER_PIXEL)
    k[0] = 1e-9
    # The blur leaves nothing of the higher frequencies.
    k = k[k * blur < 8]
    spread = np.exp(-0.5 * (k * blur) ** 2) * np.sinc(k / (2 * np.pi))
    spectrum = np.pi * special.j1(k * radii) / k * spread
    table = fft.fftshift(fft.irfft(spectrum, size), axes=1) * SAMPLES_PER_PIXEL
    table[:, :2] = table[:, -2:] = 0.0
    return Profile(table)


def smeared(lines: Floats, tail: float, axis: int = -1) -> Floats:
    """With each pixel's value passed on in an exponential tail, whose mean lies `tail` pixels to the right."""
    kept, lines = abs(tail) / (1 + abs(tail)), np.moveaxis(lines, axis, 0)
    out = lines * (1 - kept)
    ordered, lag = out if tail > 0 else out[::-1], 1
    # Each round doubles the number of pixels that a value has reached.
    while kept**lag > 1e-5:
        ordered[lag:] += kept**lag * ordered[:-lag]
        lag *= 2
    return np.moveaxis(out, 0, axis)


def recorded(attenuation: Floats, tail: float, axis: int = -1) -> Floats:
    """The attenuation of shadows in an even beam, once their light is smeared."""
    return -np.log1p(np.maximum(smeared(np.expm1(-attenuation), tail, axis), 1e-6 - 1))


def radial_profile(curve: Callable[[Floats], Floats], end: float) -> Profile:
    """A curve of the distance from the centre, which is 0 from `end` on."""
    distance = np.abs(Profile(np.zeros((1, 2 * int(end + 2) * SAMPLES_PER_PIXEL))).distances)
    return Profile(np.where(distance < end, curve(distance), 0)[None])


def near_hint(radius: Floats, hint: float | None) -> Mask:
    """Which radii a user may have meant. Without a hint, all."""
    return np.abs(np.log(radius / (hint or radius))) < np.log(_HINT_RATIO)


def ball_profile(radius: float, blur: float) -> Profile:
    """The projection √(1 − (ρ/r)²) of a ball against the distance ρ from its centre, blurred as in a pixel."""
    size = 2 * (reach(radius, blur) + 1) * SAMPLES_PER_PIXEL
    width = np.hypot(blur, 12**-0.5)
    k = np.linspace(0, 5 / width, int(6 * (radius + 3 * width) / width) + 30)[1:]
    spectrum = radius * special.spherical_jn(1, k * radius) * np.exp(-0.5 * (k * width) ** 2) * k[0]
    coarse = np.arange(0, size / 2 / SAMPLES_PER_PIXEL + 1, 0.125)
    values = special.j0(coarse[:, None] * k) @ spectrum
    table = np.interp(np.abs(np.arange(size) - size // 2) / SAMPLES_PER_PIXEL, coarse, values - values[-1])
    table[:2] = table[-2:] = 0.0
    return Profile(table[None].astype(np.float32))
