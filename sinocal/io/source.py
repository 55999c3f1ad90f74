"""Stored frames behind one interface, whatever the file, and the limits on their size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sinocal.model import Instrument, Stored
from sinocal.support.arrays import Floats, Ints
from sinocal.support.errors import InputError

MOST_VIEWS = 500_000
MOST_SIDE = 131_072
MOST_IMAGE_PIXELS = 2**31
# No lossless coder in use packs noisy data anywhere near this tightly, and few pack even zeros tighter.
MOST_COMPRESSION = 40_000
# No detector's pixels are more oblong than this, and a header's rounding leaves square ones this near to square.
_MOST_ASPECT, _SQUARE = 10, 1e-4
# Lengths that differ by less than this share from frame to frame are one length, rounded or flexed.
_SAME_LENGTH = 1e-3

Images = Callable[[int], Stored]
OWN_ANGLES = "The nominal angles are those in"


@dataclass(frozen=True, eq=False)
class Response:
    """The images as intensities, where a file states how its values follow the beam. `note` says what it states.

    Unless it `converts` them, they are the stored ones. Logarithms without a sign are read as rising with the beam:
    if they fall, the intensities are `span` divided by these.
    """

    image: Images
    converts: bool
    note: str
    span: float | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """`count` images of `shape` (rows, columns). One image alone is a sinogram.

    `image(index)` may be called from several threads. `white` is the value that is shown as black, if the file's
    `white_tag` says that the lowest is white. `rank` is a frame's place in its series, `moment` its time in seconds,
    `acquisition` the number of its sweep and `secondary_deg` the arm's other angle, where the file states them.
    If numbered frames are missing, `steps` says how many each image lies after the first.
    """

    name: str
    count: int
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    image: Images = field(repr=False)
    flat: "Source | None" = None
    dark: "Source | None" = None
    angles_deg: Floats | None = None
    white: float | None = None
    instrument: Instrument = field(default_factory=Instrument)
    rank: int | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    white_tag: str = "MinIsWhite"
    moment: float | None = None
    acquisition: int | None = None
    secondary_deg: float | None = None
    response: Response | None = None
    steps: Ints | None = None

    def __post_init__(self) -> None:
        check_size(self.name, (self.count, *self.shape))
        if self.dtype.kind not in "biuf":
            raise InputError(f"{self.name} holds {self.dtype} values. Save real numbers: counts or attenuation.")

    def through(self, change: Callable[[Images], Images]) -> "Source":
        """With that change to the way in which its images are read, as stored and as intensities."""
        response = self.response and replace(self.response, image=change(self.response.image))
        return replace(self, image=change(self.image), response=response)

    def as_intensity(self) -> "Source":
        """With its values in proportion to the beam, if the file says how."""
        if self.response is None or not self.response.converts:
            return self
        return replace(self, image=self.response.image, dtype=np.dtype(np.float32))

    def select(self, indices: Any) -> "Source":
        """The given images only."""
        return replace(self, count=len(indices)).through(lambda image: lambda index: image(int(indices[index])))

    def transposed(self) -> "Source":
        """With rows and columns exchanged in every image."""
        tilt, width, aspect = self.instrument.axis_tilt_deg, self.instrument.pixel_size, self.instrument.pixel_aspect
        instrument = replace(
            self.instrument,
            axis_tilt_deg=None if tilt is None else 90 - tilt,
            imod_turns_rows=False,
            pixel_size=width and width * (aspect or 1),
            pixel_aspect=aspect and 1 / aspect,
        )
        turned = replace(self, shape=self.shape[::-1], instrument=instrument)
        return turned.through(lambda image: lambda index: image(index).T)

    def saying(self, *notes: str, warnings: tuple[str, ...] = ()) -> "Source":
        """With more to say."""
        return replace(self, notes=(*self.notes, *notes), warnings=(*self.warnings, *warnings))

    def measuring(self, width: float, height: float, to_detector: float | None, to_axis: float | None) -> "Source":
        """With a pixel's size and the source's distances, in mm. Distances that no scanner has are left out."""
        if not 0 < min(width, height) <= max(width, height) < np.inf:
            return self
        far = float(to_detector) if to_detector and 0 < to_detector < np.inf else None
        near = float(to_axis) if far and to_axis and 0 < to_axis <= far else None
        known = replace(
            self.instrument, unit="mm", pixel_size=float(width), source_to_detector=far, source_to_axis=near
        )
        return replace(self, instrument=known).shaped(width, height)

    def shaped(self, width: float, height: float) -> "Source":
        """With the aspect of a pixel that has these sides, in any unit. Sides that no pixel has are left out."""
        if not (0 < width < np.inf and 0 < height < np.inf):
            return self
        aspect = float(height) / float(width)
        if not 1 / _MOST_ASPECT <= aspect <= _MOST_ASPECT:
            doubt = (
                f"{self.name} says that its pixels are {aspect:.3g} times as high as wide, which was not believed. "
                "If they are not square, give --pixel-aspect."
            )
            return self.saying(warnings=(doubt,))
        aspect = 1.0 if abs(aspect - 1) < _SQUARE else aspect
        return replace(self, instrument=replace(self.instrument, pixel_aspect=aspect))

    def with_angles(self, degrees: Floats | None, name: str) -> "Source":
        """With the nominal angles that `name` gives, if each view has its own."""
        views = self.count if self.count > 1 else self.shape[0]
        if degrees is None or len(degrees) != views or not np.isfinite(degrees).all() or np.ptp(degrees) == 0:
            return self.saying(warnings=(f"Not every view has an angle of its own in {name}, so those were left out.",))
        source = replace(self, angles_deg=degrees.astype(float)).saying(f"{OWN_ANGLES} {name}.")
        if not looks_like_radians(degrees):
            return source
        fault = (
            f"The angles in {name} are stated in degrees, but run from {degrees.min():.3g} to {degrees.max():.3g}, "
            "which looks like radians. Correct the file, or give --angles."
        )
        return replace(source, instrument=replace(self.instrument, angles_fault=fault))


def agreed(lengths: dict[str, Floats], name: str) -> tuple[list[float | None], tuple[str, ...]]:
    """One value for each length that the frames state, in mm, and a warning for each in which they differ."""
    usual, doubts = [], []
    for what, stated in lengths.items():
        values = stated[np.isfinite(stated) & (stated > 0)]
        usual.append(float(np.median(values)) if len(values) else None)
        if len(values) and np.ptp(values) > _SAME_LENGTH * values.max():
            doubts.append(
                f"The {what} in {name} varies from frame to frame, between {values.min():g} and {values.max():g} mm. "
                f"The median, {usual[-1]:g} mm, was taken for all."
            )
    return usual, tuple(doubts)


def check_size(name: str, shape: tuple[int, int, int]) -> None:
    """Refuse a shape beyond the limits, before anything of that size is allocated."""
    count, rows, columns = shape
    if min(shape) < 1:
        raise InputError(f"{name} holds no pixels: its shape is {shape}. Check that it was written in full.")
    if max(count, rows) > MOST_VIEWS or columns > MOST_SIDE or rows * columns > MOST_IMAGE_PIXELS:
        raise InputError(
            f"{name} claims {count} images of {rows} × {columns} pixels, beyond the limits of {MOST_VIEWS:,} "
            f"views, {MOST_SIDE:,} columns and {MOST_IMAGE_PIXELS:,} pixels per image. "
            "If the header is not damaged, bin or crop the scan."
        )


def stack_shape(name: str, shape: tuple[int, ...]) -> tuple[int, int, int]:
    """An array's shape as (images, rows, columns). Surplus axes of length 1 are dropped."""
    sizes = [int(size) for size in shape]
    while len(sizes) > 3 and 1 in sizes:
        sizes.remove(1)
    if not 1 <= len(sizes) <= 3:
        raise InputError(
            f"{name} has the shape {shape}. Save one channel, as views × columns or views × rows × columns."
        )
    count, rows, columns = [1] * (3 - len(sizes)) + sizes
    return count, rows, columns


def looks_like_radians(values: Floats) -> bool:
    """Whether all angles lie within one turn in radians, which as degrees no tomography could use."""
    return bool(np.abs(values).max() <= 2 * np.pi + 0.01 and np.ptp(values) > 0)


def cut_short(name: object, detail: str) -> InputError:
    """The error for a file that holds less than its header claims."""
    return InputError(f"{name} is cut short or damaged: {detail}. Copy or export it again.")


def array_source(array: Any, name: str = "array") -> Source:
    """Images that are in memory, or that an array-like loads on demand."""
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.float32), np.nan)
    elif not (hasattr(array, "shape") and isinstance(getattr(array, "dtype", None), np.dtype)):
        try:
            array = np.asarray(array)
        except ValueError as error:
            raise InputError(f"The {name} is not rectangular ({error}). Give views of one size.") from error
    count, rows, columns = stack_shape(name, array.shape)
    if len(array.shape) != 3:
        array = np.asarray(array).reshape(count, rows, columns)
    return Source(name, count, (rows, columns), array.dtype, lambda index: np.asarray(array[index]))


def read_raw(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Stored:
    """Read rather than map the pixels, since mapped pages would count as memory in use."""
    values = np.empty(shape, dtype)
    with path.open("rb") as file:
        file.seek(offset)
        if file.readinto(values.reshape(-1).view(np.uint8).data) < values.nbytes:
            raise cut_short(path, "it shrank while it was being read")
    return values


def raw_source(path: Path, offset: int, shape: tuple[int, int, int], dtype: np.dtype[Any]) -> Source:
    """Images that lie uncompressed, one after another, from `offset` on."""
    step = math.prod(shape[1:]) * dtype.itemsize
    source = Source(
        str(path), shape[0], shape[1:], dtype, lambda i: read_raw(path, offset + i * step, shape[1:], dtype)
    )
    held = max(path.stat().st_size - offset, 0)
    if held < shape[0] * step:
        raise cut_short(path, f"its header claims {shape[0] * step:,} bytes of pixels, but it holds {held:,}")
    return source


def grey(pixels: Stored, name: object) -> Stored:
    """The one channel of (rows, columns, channels) pixels that are grey, with or without an alpha channel."""
    colours = pixels[..., : 3 if pixels.shape[-1] in (3, 4) else 1]
    extras = pixels[..., colours.shape[-1] :]
    same = np.array_equal(colours, np.broadcast_to(colours[..., :1], colours.shape), equal_nan=True)
    if not same or (extras != extras[:1, :1]).any():
        raise InputError(f"{name} has {pixels.shape[-1]} channels that differ. Save one channel as a grey image.")
    return pixels[..., 0]
