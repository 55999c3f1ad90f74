"""One file as a source, by what its first bytes say. Each reader's library is imported only when needed."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from sinocal.io.source import Source, array_source, cut_short, raw_source, stack_shape
from sinocal.model import Stored
from sinocal.support.errors import InputError, SinocalError

_MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec")
_IMOD_STAMP = 1146047817


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """The libraries raise errors of every type on a damaged file."""
    try:
        yield
    except SinocalError:
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    except MemoryError as error:
        raise InputError(f"One image of {path} does not fit in memory. Bin or crop the scan.") from error
    except Exception as error:
        raise InputError(f"Cannot read {path}: it is damaged or cut short ({error}). Export it again.") from error


def open_file(path: Path, dataset: str | None = None) -> Source:
    """The images in a TIFF, HDF5, MRC, NumPy, PNG, BMP or JPEG file."""
    with _reading(path):
        return _guarded(_open(path, dataset), path)


def _guarded(source: Source, path: Path) -> Source:
    def image(index: int) -> Stored:
        with _reading(path):
            return source.image(index)

    flat, dark = (part and _guarded(part, path) for part in (source.flat, source.dark))
    return replace(source, image=image, flat=flat, dark=dark)


def _open(path: Path, dataset: str | None) -> Source:
    with path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    if b"\x89HDF" in (start[:4], start[512:516]) or path.suffix.lower() in (".h5", ".hdf5", ".nxs", ".nx"):
        from sinocal.io.hdf5 import open_hdf5

        return open_hdf5(path, dataset)
    if dataset is not None:
        raise InputError(f"--dataset names a part of an HDF5 file, but {path} is not one. Leave it out.")
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        from sinocal.io.tiff import open_tiff

        return open_tiff(path)
    if start.startswith(b"\x93NUMPY"):
        return _open_npy(path)
    if start.startswith((b"\x89PNG", b"BM", b"\xff\xd8\xff")) and path.suffix.lower() not in _MRC_SUFFIXES:
        from sinocal.io.pictures import open_picture

        return open_picture(path, start)
    if start[208:211] == b"MAP" or path.suffix.lower() in _MRC_SUFFIXES:
        return _open_mrc(path, start)
    raise InputError(f"{path} is not a TIFF, HDF5, MRC, NumPy, PNG, BMP or JPEG file. Check the path, or convert it.")


def _open_npy(path: Path) -> Source:
    npy = np.lib.format
    with path.open("rb") as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never loaded. Save an array of numbers.")
    source = raw_source(path, offset, stack_shape(str(path), shape), dtype)
    return array_source(np.load(path, mmap_mode="r", allow_pickle=False), str(path)) if fortran_order else source


def _open_mrc(path: Path, start: bytes) -> Source:
    import mrcfile.dtypes
    import mrcfile.utils

    if len(start) < mrcfile.dtypes.HEADER_DTYPE.itemsize:
        raise cut_short(path, "its MRC header is incomplete")
    # Old writers leave out the byte-order stamp, but only one order gives a sensible mode and axis.
    headers = [np.frombuffer(start, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order))[0] for order in "<>"]
    header = min(headers, key=lambda h: sum(abs(int(h[key])) for key in ("mode", "mapc", "nz")))
    order = "<" if header is headers[0] else ">"
    with warnings.catch_warnings(action="ignore"):
        dtype = mrcfile.utils.dtype_from_mode(int(header["mode"])).newbyteorder(order)
    stamp, flags = struct.unpack(f"{order}ii", start[152:160])
    if header["mode"] == 0 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    shape = (int(header["nz"]), int(header["ny"]), int(header["nx"]))
    return raw_source(path, len(start) + max(int(header["nsymbt"]), 0), shape, dtype)
