"""Small, clean copies of the views, and the same as seen from the rotation axis."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from sinocal.markerless.blank_views import Thumbnails
from sinocal.model import Scan
from sinocal.support.arrays import Floats, Ints, Mask, filled, whole
from sinocal.support.progress import tracked
from sinocal.support.threads import streamed

# Fewer rows than this show no tilt and no vertical shift, and are averaged.
LEAST_ROWS = 12
# The share of the width, at each edge, in which air is looked for.
_MARGIN = 0.015
_USUAL_TILT = float(np.radians(5))
# Air is flat to this share of the object's height.
_FLAT = 0.004
# No layer's shadow stands this many times higher above the next rows than those do above theirs.
_UNBLURRED = 6
_LARGE, _MANY_COLUMNS = 2.9, 192


@dataclass(frozen=True, eq=False)
class Frames:
    """`values` is (views, rows, columns), after so many `quarters` of a turn that the axis is about upright.

    `u` and `w` are the columns' and rows' places from the detector's middle, in the scan's pixels. An object that
    `fits` has air on both sides, which is 0 here. `stripes` were taken out of every view, and `hardening` times
    its square was added. With `ramps` each view had a slope of its own. `lean` is the axis' expected tilt.
    """

    values: Floats
    u: Floats
    w: Floats
    quarters: int
    lean: float = 0.0
    lean_std: float = _USUAL_TILT
    ramps: bool = False
    fits: bool = False
    stripes: Floats | float = 0.0
    hardening: float = 0.0

    @property
    def stack(self) -> bool:
        return len(self.w) > 1

    @property
    def pixel(self) -> float:
        """The width of a column, in the scan's pixels."""
        return _step(self.u)

    @property
    def width(self) -> float:
        return self.pixel * len(self.u)

    @property
    def height(self) -> float:
        return _step(self.w) * len(self.w) if self.stack else 0.0

    @property
    def reduction(self) -> float:
        """How many of a stack's pixels lie side by side in one of these, on average."""
        return float(np.sqrt(self.pixel * _step(self.w))) if self.stack else 1.0

    @property
    def large(self) -> bool:
        """Whether so much was binned away that a small share of a pixel is a blur that matters.

        Many fine columns count too: once rows are binned, they see each slanted edge as a staircase without a tilt.
        """
        return self.reduction > _LARGE or (self.stack and _step(self.w) > 1 and len(self.u) > _MANY_COLUMNS)

    @property
    def lit(self) -> Mask:
        """Which views show anything."""
        return self.lit_like(self)

    def lit_like(self, usual: "Frames") -> Mask:
        """Which views show what most of the `usual` ones do."""
        return self._thumbnails.lit_like(usual._thumbnails)

    @cached_property
    def _thumbnails(self) -> Thumbnails:
        return Thumbnails.of(self.values)

    def select(self, views: Mask | Ints) -> "Frames":
        return replace(self, values=self.values[views])

    def binned(self, rows: int, columns: int) -> "Frames":
        """To at most this size. A remainder at the far edges is left out."""
        down, across = -(-len(self.w) // rows), -(-len(self.u) // columns)
        if down == across == 1:
            return self
        w, u = (_binned(places[None], 1, factor)[0] for places, factor in ((self.w, down), (self.u, across)))
        return replace(self, values=_binned(self.values, down, across), u=u, w=w, stripes=0.0)

    def levelled(self) -> "Frames":
        """Without the views' own ramps, if they have any; and knowing whether the object fits. No detail is touched."""
        ramps = _has_ramps(self.binned(32, 64))
        values = _less_planes(self, _margins(self)) if ramps else self.values
        fits = _has_air((values - _stripes(values.mean(axis=0))).mean(axis=1))
        if ramps and not fits:
            values = _less_planes(self, slice(None))
        return replace(self, values=values, ramps=ramps, fits=fits)

    def cleaned(self) -> "Frames":
        """Without what stays on the detector in all views, which would pull every shift towards 0."""
        usual = self.values.mean(axis=0)
        columns = _stripes(usual)
        frames = replace(self, stripes=columns + _bad_rows(usual - columns, self.fits))
        cleaned = frames.like(self)
        return replace(frames, hardening=_hardening(cleaned.values)).like(self) if frames.fits else cleaned

    @property
    def mass_error_px(self) -> float:
        """How far the centres of mass may stray, given how the mass itself changes in the course of the scan."""
        lines = self.values.mean(axis=1, dtype=float)
        mass = ndimage.median_filter(lines.sum(axis=1), 7)
        share = np.abs(lines) / (np.abs(lines).sum(axis=1, keepdims=True) + 1e-30)
        radius = np.sqrt(np.abs(share @ self.u**2 - (share @ self.u) ** 2)).mean()
        return float(mass.std() / (abs(mass.mean()) + 1e-30) * radius) if self.fits else 0.0

    def like(self, raw: "Frames") -> "Frames":
        """Other views, cleaned as these were."""
        values = raw.values - self.stripes
        if self.ramps:
            values = _less_planes(replace(self, values=values), _margins(self) if self.fits else slice(None))
        if self.fits:
            # The flux may drift, and the beam may lean.
            margin = _margin(len(self.u))
            left, right = (
                part.mean(axis=(1, 2), keepdims=True) for part in (values[..., :margin], values[..., -margin:])
            )
            lean = np.median(right - left)
            # Where the object has jumped to one edge, the other is still air.
            sides = np.array([left + lean / 2, right - lean / 2])
            level = np.median([*sides, 0 * left + ndimage.median_filter(sides.mean(axis=0), (5, 1, 1))], axis=0)
            values -= level + lean * np.linspace(-0.5, 0.5, len(self.u), dtype=np.float32)
            values += np.float32(self.hardening) * values**2
        return replace(self, values=values)

    def upright(self, across: Floats, along: Floats, tilt: float) -> "Frames":
        """Each view moved so that the axis is upright at u = 0. Where the detector ends, its edge goes on."""
        cos, sin, frames = np.cos(tilt), np.sin(tilt), self
        offset = across / cos
        if self.fits:
            frames = self._widened(float(np.abs(offset).max() + np.abs(sin / cos * self.w).max()))
        values = _slid(frames.values, *(np.asarray(x) / _step(self.u) for x in (offset, sin / cos * self.w)))
        if len(self.w) > 1:
            lift = (along * cos - across * sin, -sin * cos * frames.u)
            pad = min(int(sum(np.abs(part).max() for part in lift) / _step(self.w)) + 2, len(self.w))
            more = fft.next_fast_len(len(self.w) + 2 * pad, real=True) - len(self.w) - pad
            columns = np.pad(values.swapaxes(1, 2), ((0, 0), (0, 0), (pad, more)), mode="edge")
            values = _slid(columns, *(part / _step(self.w) for part in lift))[..., pad:-more].swapaxes(1, 2)
        return replace(frames, values=values)

    def resampled(self, across: Floats, along: Floats, tilt: float) -> "Frames":
        """As `upright`, but on the same pixels, and with the edges going on."""
        wide = replace(self, fits=False)._widened(float(np.abs(across).max() + abs(tilt) * self.height), "edge")
        first = round((self.u[0] - wide.u[0]) / self.pixel)
        return replace(self, values=wide.upright(across, along, tilt).values[..., first : first + len(self.u)])

    def _widened(self, by_px: float, mode: Literal["constant", "edge"] = "constant") -> "Frames":
        pad = min(int(by_px / _step(self.u)) + 2, len(self.u))
        size = fft.next_fast_len(len(self.u) + 2 * pad, real=True)
        values = np.pad(self.values, ((0, 0), (0, 0), (pad, size - pad - len(self.u))), mode=mode)
        return replace(self, values=values, u=self.u[0] + (np.arange(size) - pad) * _step(self.u))


def read_frames(scan: Scan, views: Ints, quarters: int, most: tuple[int, int]) -> Frames:
    """These views, binned to at `most` so many rows and columns as they are read. A blank one is all 0."""
    shape = (scan.columns, scan.rows) if quarters % 2 else (scan.rows, scan.columns)
    factors = [-(-size // limit) for size, limit in zip(shape, most, strict=True)]
    rows, columns = (size // factor for size, factor in zip(shape, factors, strict=True))

    def small(view: int) -> Floats:
        values = np.rot90(scan.view(view), -quarters)
        return _binned(values if np.isfinite(values.sum()) else np.nan_to_num(whole(values)), *factors)

    each = map(small, views.tolist()) if scan.rows == 1 else streamed(small, views.tolist())
    w, u = ((np.arange(n) + 0.5) * f - size / 2 for n, f, size in zip((rows, columns), factors, shape, strict=True))
    return Frames(np.stack(list(tracked(each, "Reading the views", len(views)))), u, w, quarters)


def _binned(values: Floats, down: int, across: int) -> Floats:
    *views, rows, columns = values.shape
    rows, columns = rows // down, columns // across
    lines = values[..., : rows * down, : columns * across].reshape(*views, rows, down, -1).mean(axis=-2)
    return np.asarray(lines.reshape(-1, across) @ np.full(across, 1 / across, lines.dtype)).reshape(
        *views, rows, columns
    )


def _stripes(usual: Floats) -> Floats:
    return np.asarray(usual - ndimage.median_filter(usual, (1, 7), mode="nearest"))


def _bad_rows(usual: Floats, has_air: bool) -> Floats:
    """Their offsets, as a column. They stand out from edge to edge, but so does a layer with no air beside it."""
    low, high = np.quantile(usual - ndimage.median_filter(usual, (11, 1), mode="mirror"), [0.03, 0.97], axis=1)
    bad = low * high > 0
    if not has_air:
        near, far = (ndimage.convolve1d(usual, sides, axis=0) / 2 for sides in ([1, 0, 1], [1, 0, 0, 0, 1]))
        bad &= np.median(np.abs(usual - near), axis=1) > _UNBLURRED * np.median(np.abs(near - far), axis=1)
    mended = filled(np.where(bad, np.nan, usual.T)).T
    return np.asarray(np.median(usual - mended, axis=1, keepdims=True))


def _margins(frames: Frames) -> Ints:
    margin = 2 * _margin(len(frames.u))
    return np.arange(-margin, margin)


def _less_planes(frames: Frames, columns: Ints | slice) -> Floats:
    """Each view less the plane that fits these columns of it."""
    planes = np.stack(np.broadcast_arrays(1.0, frames.u, frames.w[:, None] - frames.w.mean())).astype(np.float32)
    part = frames.values[..., columns].reshape(len(frames.values), -1)
    return np.asarray(
        frames.values - np.tensordot(part @ np.linalg.pinv(planes[..., columns].reshape(3, -1)), planes, 1)
    )


def _has_ramps(frames: Frames) -> bool:
    """Whether slopes make up most of how a view differs from its neighbours, levels aside."""
    change = np.diff(frames.values, 2, axis=0)
    left = _less_planes(replace(frames, values=change), slice(None))
    return bool(np.median(left.var(axis=(1, 2))) < 0.5 * np.median(change.var(axis=(1, 2))))


def _margin(columns: int) -> int:
    return max(round(_MARGIN * columns), 2)


def _has_air(lines: Floats) -> bool:
    """Whether both edges are flat, and as bright as each other, in nearly all views."""
    margin = _margin(lines.shape[1])
    strips = np.stack([side[:, k * margin : (k + 1) * margin] for side in (lines, lines[:, ::-1]) for k in (0, 1)])
    level = strips.mean(axis=2)
    steps = np.array([level[1] - level[0], level[3] - level[2], level[2] - level[0]])
    steps[2] -= np.median(steps[2])
    noise = np.diff(steps, axis=1).std() / np.sqrt(2 * 5)
    lasting = np.quantile(np.abs(ndimage.median_filter(steps, (1, 5))).max(axis=0), 0.97)
    height = np.quantile(np.abs(lines - level[0][:, None]), 0.95)
    return bool(lasting < _FLAT * height + 4 * min(noise, 2 * _FLAT * height))


def _hardening(values: Floats) -> float:
    """Beam hardening and scatter flatten dense parts. This undoes it, if that makes the mass clearly steadier."""
    mass, squares = (part - part.mean() for part in (values.sum((1, 2), float), np.sum(values**2, (1, 2), float)))
    product, size = mass @ squares, np.linalg.norm(mass) * np.linalg.norm(squares) + 1e-30
    amount = -product / (squares @ squares + 1e-30)
    # A mass that rises with the squares is the object's doing, as when it leaves the field.
    return float(amount) if product < -0.6 * size and amount * np.abs(values).max() < 1 else 0.0


def _step(places: Floats) -> float:
    return float(places[1] - places[0])


def _slid(values: Floats, by_view: Floats, by_line: Floats) -> Floats:
    """Sampled further along the last axis. Unlike a spline, a phase blurs no view more than another."""
    frequency = 2j * np.pi * fft.rfftfreq(values.shape[2])
    spectrum = fft.rfft(values)
    spectrum *= np.exp(np.outer(by_view, frequency)).astype(np.complex64)[:, None]
    spectrum *= np.exp(np.outer(by_line, frequency)).astype(np.complex64)
    return np.asarray(fft.irfft(spectrum, values.shape[2]))
