"""One file as a source, by what its first bytes say. Each reader's library is imported only when needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from sinocal.io.images.dicom_start import has_preamble, is_bare_dicom
from sinocal.io.images.mdoc import with_mdoc
from sinocal.io.paths import used
from sinocal.io.source import Images, Source, array_source, raw_source, stack_shape
from sinocal.model import Instrument, Stored
from sinocal.support.errors import InputError, SinocalError

_MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec")


@contextmanager
def reading(path: Path) -> Iterator[None]:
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


def open_file(path: Path, dataset: str | None = None, role: str = "view", *, among_frames: bool = False) -> Source:
    """The images in one file. `among_frames` it counts for its own images only, whatever it says of its series."""
    with reading(path):
        source = _guarded(_open(used(path), dataset, role, among_frames), path)
    return with_mdoc(source, path) if role == "view" and not among_frames and source.count > 1 else source


def _guarded(source: Source, path: Path) -> Source:
    def guard(unguarded: Images) -> Images:
        def image(index: int) -> Stored:
            with reading(path):
                return unguarded(index)

        return image

    flat, dark = (part and _guarded(part, path) for part in (source.flat, source.dark))
    return replace(source.through(guard), flat=flat, dark=dark)


def _open(path: Path, dataset: str | None, role: str, among_frames: bool) -> Source:
    with path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    if b"\x89HDF" in (start[:4], start[512:516]) or path.suffix.lower() in (".h5", ".hdf5", ".nxs", ".nx"):
        from sinocal.io.images.hdf5 import open_hdf5

        return open_hdf5(path, dataset, role)
    if dataset is not None:
        raise InputError(
            f"--dataset names a part of an HDF5 file or a DICOM folder's series, but {path} is not one. Leave it out."
        )
    # An MRC header has no mark at its start, and could pass for elements.
    if has_preamble(start) or (is_bare_dicom(start) and start[208:211] != b"MAP"):
        from sinocal.io.images.dicom import open_dicom

        return open_dicom(path, among_frames)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        from sinocal.io.images.txrm import open_txrm

        return open_txrm(path)
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        from sinocal.io.images.tiff import open_tiff

        return replace(open_tiff(path, among_frames), instrument=Instrument(imod_turns_rows=True))
    if start.startswith(b"\x93NUMPY"):
        return _open_npy(path)
    if start.startswith((b"\x89PNG", b"BM", b"\xff\xd8\xff")) and path.suffix.lower() not in _MRC_SUFFIXES:
        from sinocal.io.images.pictures import open_picture

        return open_picture(path, start)
    if start[208:211] == b"MAP" or path.suffix.lower() in _MRC_SUFFIXES:
        from sinocal.io.images.mrc import open_mrc

        return open_mrc(path, start)
    raise InputError(
        f"{path} is not a TIFF, HDF5, MRC, DICOM, TXRM, NumPy, PNG, BMP or JPEG file, nor a scanner's own. "
        "Check the path, or convert it."
    )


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
