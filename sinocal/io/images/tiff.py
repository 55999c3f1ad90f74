"""TIFF files, read page by page, since tifffile's series hide pages and mix up their encodings."""

import logging
import math
import re
import struct
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from sinocal.io.paths import used
from sinocal.io.source import (
    MOST_COMPRESSION,
    MOST_VIEWS,
    Source,
    check_size,
    cut_short,
    grey,
    raw_source,
    read_raw,
)
from sinocal.model import Stored
from sinocal.support.errors import InputError

_THUMBNAIL_OR_MASK = 0b101
_PHOTOMETRIC, _ORIENTATION = 262, 274
_MIN_IS_WHITE, _PALETTE = 0, 3
# Per value of the Orientation tag: whether to transpose, and then the step along the rows and the columns.
_UPRIGHT = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def open_tiff(path: Path, alone: bool = False) -> Source:
    """Every full-size image in the file and, unless it is read `alone`, in the rest of its OME set."""
    with _quietly():
        file = tifffile.TiffFile(path, is_ome=False) if alone else tifffile.TiffFile(path)
        try:
            pages = _pages(file, path)
            source = _source(file, pages, path, alone)
        except BaseException:
            file.close()
            raise
    weakref.finalize(source.image, file.close)
    return _upright(source, pages[0].tags.valueof(_ORIENTATION, 1))


def ome_set(path: Path) -> set[str]:
    """The names of the files that this one's OME metadata spread a series over."""
    with _quietly(), suppress(Exception), tifffile.TiffFile(path) as file:
        return set(re.findall(r'FileName="([^"]*)"', file.ome_metadata or ""))
    return set()


@contextmanager
def _quietly() -> Iterator[None]:
    """tifffile logs what it finds broken. Here that is either harmless, or becomes an error of its own."""
    logger, thread = logging.getLogger("tifffile"), threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)


def _pages(file: tifffile.TiffFile, path: Path) -> list[Any]:
    if len(file.pages) > 2 * MOST_VIEWS:
        check_size(str(path), (len(file.pages), 1, 1))
    pages: list[Any] = [page.aspage() for page in file.pages]
    if not pages:
        raise cut_short(path, "it has no page")
    # The chain of pages ends in a link of zero. At a broken link tifffile just stops.
    layout, handle = file.tiff, file.filehandle
    if not pages[-1].is_virtual:
        handle.seek(pages[-1].offset)
        (tags,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
        handle.seek(pages[-1].offset + layout.tagnosize + tags * layout.tagsize)
        if handle.read(layout.offsetsize) != bytes(layout.offsetsize):
            raise cut_short(path, f"its chain of pages breaks after page {len(pages) - 1}")
    if file.is_ome and file.series[0].kind == "ome":
        return _ome_pages(file, path)
    return [page for page in pages if not page.subfiletype & _THUMBNAIL_OR_MASK] or pages


def _ome_pages(file: tifffile.TiffFile, path: Path) -> list[Any]:
    """The planes in the order of the metadata, which may name other files."""
    if len(file.series) > 1 and any(len(series) > 1 for series in file.series):
        raise InputError(f"{path} holds {len(file.series)} separate series. Save the scan's series alone.")
    _refuse_channels(path, file.series[0].shape, file.series[0].keyframe.shape)
    planes = [plane for series in file.series for plane in series]
    if missing := sum(plane is None for plane in planes):
        raise cut_short(path, f"{missing} of the {len(planes)} planes in its OME metadata are missing")
    pages = []
    for plane in planes:
        assert plane is not None
        used(Path(plane.parent.filehandle.path))
        with _opened(plane.parent):
            pages.append(plane.aspage())
    return pages


@contextmanager
def _opened(file: tifffile.TiffFile) -> Iterator[None]:
    """The other files of an OME set stay closed between reads."""
    closed = file.filehandle.closed
    file.filehandle.open()
    try:
        yield
    finally:
        if closed:
            file.filehandle.close()


def _refuse_channels(path: Path, shape: tuple[int, ...], page_shape: tuple[int, ...]) -> None:
    """Axis letters say nothing reliable, but two axes beyond a page's own cannot both count views."""
    if sum(size > 1 for size in shape) - sum(size > 1 for size in page_shape) > 1:
        raise InputError(
            f"{path} has the shape {tuple(shape)}: several channels or time points. Save one of them alone."
        )


def _claimed_pages(file: tifffile.TiffFile, first: Any, path: Path) -> int:
    """How many pages the description promises."""
    if file.is_imagej and (about := file.imagej_metadata):
        axes = tuple(int(about.get(axis, 1)) for axis in ("frames", "slices", "channels"))
        _refuse_channels(path, axes + first.shape, first.shape)
        return int(about.get("images", 1))
    if first.is_shaped and first.shaped_description.startswith("{"):
        shape = tuple(tifffile.tifffile.shaped_description_metadata(first.shaped_description)["shape"])
        # Other programs copy the description onto a cropped image or a single frame.
        if math.prod(shape) % first.size == 0 and (len(file.pages) > 1 or "truncated" in first.shaped_description):
            _refuse_channels(path, shape, first.shape)
            return int(math.prod(shape) // first.size)
    return 1


def _source(file: tifffile.TiffFile, pages: list[Any], path: Path, alone: bool) -> Source:
    first = pages[0]
    for index, page in enumerate(pages):
        if page.shaped != first.shaped:
            raise InputError(
                f"{path} has pages of unequal size: page {index} is {page.shape}, but page 0 is {first.shape}. "
                "Save the views alone, all of one size."
            )
        _check_page(page, index, path)
    planes, depth, rows, columns, _ = first.shaped
    # A stack that was split into frames leaves its description on each.
    split = alone and len(pages) == 1 and file.filehandle.size - first.dataoffsets[0] < 2 * first.nbytes + 4096
    claimed = 1 if split else _claimed_pages(file, first, path)
    if claimed > len(pages):
        if len(pages) > 1 or not first.is_final or first.size != rows * columns:
            raise cut_short(path, f"it claims {claimed} images, but holds {len(pages)}")
        # ImageJ gives a large stack one header only.
        return raw_source(path, first.dataoffsets[0], (claimed, rows, columns), _stored_type(first))
    lock = threading.Lock()

    def pixels(page: Any) -> Stored:
        if page.is_final and page.bitspersample == 8 * page.dtype.itemsize:
            return read_raw(Path(page.parent.filehandle.path), page.dataoffsets[0], page.shaped, _stored_type(page))
        with lock, _opened(page.parent):
            return np.asarray(page.asarray(squeeze=False))

    notes = []
    dtype = np.result_type(*{page.dtype for page in pages})
    levels = _grey_levels(first) if first.photometric == _PALETTE and not file.is_imagej else None
    if first.photometric == _PALETTE and levels is None:
        notes.append(f"{path.name} has a colour table, which was ignored: its indices were taken as the data.")
    whole = pixels(first) if planes * depth > 1 and len(pages) == 1 else None
    if whole is not None and (depth > 1 or (whole[:3] != whole[0]).any()):
        frames = whole.reshape(-1, *whole.shape[2:])
        notes.append(f"The {len(frames)} planes of the one page of {path.name} were taken as views.")
        return Source(
            str(path), len(frames), (rows, columns), dtype, lambda i: grey(frames[i], path), notes=tuple(notes)
        )
    if depth > 1:
        _refuse_channels(path, (len(pages), *first.shape), (rows, columns))

    def image(index: int) -> Stored:
        channels = np.moveaxis(pixels(pages[index])[:, 0], 0, -1).reshape(rows, columns, -1)
        values = channels[..., 0] if channels.shape[-1] == 1 else grey(channels, path)
        return values if levels is None else levels[values]

    # A missing tag is reported as MinIsWhite too.
    inverted = first.tags.valueof(_PHOTOMETRIC) == _MIN_IS_WHITE and dtype.kind == "u"
    white = float(2**first.bitspersample - 1) if inverted else None
    return Source(str(path), len(pages), (rows, columns), dtype, image, white=white, notes=tuple(notes))


def _stored_type(page: Any) -> np.dtype[Any]:
    return np.dtype(page.dtype).newbyteorder(page.parent.byteorder)


def _check_page(page: Any, index: int, path: Path) -> None:
    if page.dtype is None:
        raise InputError(f"{path} has samples of a kind that cannot be read. Save integers or floats.")
    check_size(str(path), (page.shaped[0] * page.shaped[1], *page.shaped[2:4]))
    offsets, lengths = page.dataoffsets, page.databytecounts
    needed = page.size * max(np.ravel(page.bitspersample)) // 8
    possible = sum(lengths) * (1 if page.compression == 1 else MOST_COMPRESSION)
    end = max(map(sum, zip(offsets, lengths, strict=False)), default=0)
    whole = len(offsets) == len(lengths) >= math.prod(page.chunked) and min(lengths, default=0) > 0
    if end > page.parent.filehandle.size or needed > possible or not whole:
        raise cut_short(path, f"page {index} claims {page.shape} pixels, more than the file holds")


def _grey_levels(page: Any) -> Stored | None:
    """The values of a grey palette that is out of order. Any other palette only colours the data."""
    table = page.colormap
    if table is None or (table != table[0]).any() or (np.diff(table[0].astype(int)) >= 0).all():
        return None
    return (table[0] >> 8 if page.dtype == np.uint8 and table.max() > 255 else table[0]).astype(page.dtype)


def _upright(source: Source, orientation: int) -> Source:
    if orientation not in _UPRIGHT:
        return source
    transpose, down, across = _UPRIGHT[orientation]
    turned = source.transposed() if transpose else source
    note = f"The images were turned upright, as the TIFF's Orientation tag ({int(orientation)}) asks."
    return replace(turned, image=lambda i: turned.image(i)[::down, ::across], notes=(*source.notes, note))
