"""Which frames of an HDF5 dataset exist. HDF5 fills the others with zeros, and says nothing."""

import math
import os
import re
from contextlib import nullcontext, suppress
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401  (registers its filters)
import numpy as np

from sinocal.io.paths import used
from sinocal.io.source import MOST_VIEWS, cut_short
from sinocal.support.arrays import Ints, Mask
from sinocal.support.errors import InputError

# Holds a row of chunks that span many views, which would otherwise be decoded once for each view.
_CACHE = {"rdcc_nbytes": 2**27, "rdcc_nslots": 100_003}
_MOST_NESTED = 16


def open_h5(path: Path) -> h5py.File:
    """With the usual lock where that works, since a process cannot open one file both ways."""
    # A scan may still be open in its writer, or lie on a share without locks.
    for way in ({}, {"swmr": True}, {"locking": False}):
        with suppress(OSError):
            return h5py.File(used(path), "r", **_CACHE, **way)
    return h5py.File(path, "r", swmr=True, locking=False, **_CACHE)


class Gaps:
    """Which entries along a dataset's first axis are `written`, and the error for those that are not."""

    def __init__(self, data: h5py.Dataset, label: str, depth: int = 0) -> None:
        used(Path(data.file.filename))
        if max(data.shape[:1], default=0) > MOST_VIEWS or depth > _MOST_NESTED:
            raise cut_short(label, f"it claims the shape {data.shape}, or is its own source")
        self.written: Mask = np.ones(data.shape[0] if data.shape else 1, dtype=bool)
        self.error = cut_short(label, f"it claims the shape {data.shape}, but not all its pixels were written")
        if data.is_virtual:
            self._in_sources(data, label, depth)
        elif data.chunks:
            self._in_chunks(data, label)
        elif data.external:
            for name, *_ in data.external:
                used(Path(name))
        elif data.id.get_storage_size() < data.nbytes:
            self.written[:] = False

    def _in_chunks(self, data: h5py.Dataset, label: str) -> None:
        about = data.id.get_create_plist()
        for code, *_ in map(about.get_filter, range(about.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{label} is packed by the HDF5 filter {code}. Name its plug-in's folder in HDF5_PLUGIN_PATH."
                )
        counts = [-(-size // chunk) for size, chunk in zip(data.shape, data.chunks, strict=True)]
        if (found := data.id.get_num_chunks()) < math.prod(counts):
            rows: list[int] = []
            data.id.chunk_iter(lambda chunk: rows.append(chunk.chunk_offset[0] // data.chunks[0]))
            whole = np.bincount(np.array(rows, dtype=int), minlength=counts[0]) >= math.prod(counts[1:])
            self.written = np.repeat(whole, data.chunks[0])[: len(self.written)]
            self.error = cut_short(label, f"only {found:,} of its {math.prod(counts):,} chunks were written")

    def _in_sources(self, data: h5py.Dataset, label: str, depth: int) -> None:
        about, covered = data.id.get_create_plist(), np.zeros(len(self.written))
        known: dict[tuple[str, str], Mask] = {}
        for index in range(about.get_virtual_count()):
            names = about.get_virtual_filename(index), about.get_virtual_dsetname(index)
            here, there = about.get_virtual_vspace(index), about.get_virtual_srcspace(index)
            entries, pixels = _entries(here, len(covered))
            # A name with %b stands for a series of sources, one for each block.
            series = any("%b" in name.replace("%%", "") for name in names)
            blocks = (
                np.array_split(entries, -(-len(entries) // here.get_regular_hyperslab()[3][0]) or 1)
                if series
                else [entries]
            )
            for block, wanted in enumerate(blocks):
                name, inner = (re.sub("%[%b]", lambda m, b=block: "%" if m[0] == "%%" else str(b), n) for n in names)  # type: ignore[misc]
                if (name, inner) not in known:
                    known[name, inner] = self._of_source(data, name, inner, label, depth)
                whole = known[name, inner]
                taken = _entries(there, len(whole), len(wanted))[0]
                present = np.append(whole, False)[np.minimum(taken, len(whole))]
                covered[wanted] += pixels * (
                    present if len(present) == len(wanted) else present.all() and len(whole) > 0
                )
        # A detector's modules leave gaps between them.
        self.written = (covered > 0) & (covered >= covered.max(initial=0))

    def _of_source(self, data: h5py.Dataset, name: str, inner: str, label: str, depth: int) -> Mask:
        path = _source_file(Path(data.file.filename), name)
        with open_h5(path) if path and name != "." else nullcontext(data.file) as file:
            source = file.get(inner) if path else None
            if not isinstance(source, h5py.Dataset):
                self.error = InputError(
                    f"{label} is a virtual dataset whose source {name}:{inner} is missing. "
                    f"Copy it beside {data.file.filename}."
                )
                return np.zeros(0, dtype=bool)
            gaps = Gaps(source, f"{path}:{inner}", depth + 1)
        self.error = self.error if gaps.written.all() else gaps.error
        return gaps.written


def _entries(space: h5py.h5s.SpaceID, size: int, most: int | None = None) -> tuple[Ints, float]:
    """The indices that a selection takes along the first axis, and how many pixels of each. `most` ends an open one."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return np.arange(size), math.prod(space.shape[1:])
    if not space.is_regular_hyperslab():
        (first, *_), (last, *_) = space.get_select_bounds()
        return np.arange(first, last + 1), space.get_select_npoints() / (last + 1 - first)
    start, stride, count, block = space.get_regular_hyperslab()
    open_ended = h5py.h5s.UNLIMITED in (count[0], block[0])
    index = np.arange(
        MOST_VIEWS if open_ended and most else size if open_ended else start[0] + stride[0] * (count[0] - 1) + block[0]
    )[start[0] :]
    inside = index if count[0] == 1 else index[(index - start[0]) % stride[0] < block[0]]
    return inside[: most if open_ended else None], float(
        math.prod(c * b for c, b in zip(count[1:], block[1:], strict=True))
    )


def _source_file(virtual: Path, name: str) -> Path | None:
    """Where HDF5 finds a source: at its absolute path, or by its name in the folders that it searches."""
    if name == ".":
        return virtual
    given = Path(name)
    absolute = given.is_absolute()
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(virtual.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), virtual.parent, Path(), virtual.resolve().parent]
    places = [*[given] * absolute, *(folder / (given.name if absolute else given) for folder in folders)]
    return next((place for place in places if used(place).is_file()), None)
