"""MRC files, old and new."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import mrcfile.dtypes
import numpy as np

from sinocal.io.source import Source, cut_short, raw_source
from sinocal.model import Instrument
from sinocal.support.errors import InputError

_IMOD_STAMP = 1146047817
_SIGNED_BYTES, _PACKED_BYTES = 1, 16
_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_NOT_READ = {3: "complex integers", 4: "complex numbers", 16: "colours", 101: "4-bit values"}


def open_mrc(path: Path, start: bytes) -> Source:
    """The file's sections. `start` holds its first 1024 bytes."""
    if len(start) < mrcfile.dtypes.HEADER_DTYPE.itemsize:
        raise cut_short(path, "its MRC header is incomplete")
    # Old writers leave out the byte-order stamp, but only one order gives a sensible mode and axis.
    headers = [np.frombuffer(start, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order))[0] for order in "<>"]
    header = min(headers, key=lambda h: sum(abs(int(h[key])) for key in ("mode", "mapc", "nz")))
    order, mode = "<" if header is headers[0] else ">", int(header["mode"])
    stamp, flags = struct.unpack(f"{order}ii", start[152:160])
    by_imod = stamp == _IMOD_STAMP
    kind = _NOT_READ.get(101 if by_imod and mode == 0 and flags & _PACKED_BYTES else mode)
    if kind or mode not in _TYPES:
        raise InputError(
            f"{path} has the MRC mode {mode}, {f'with {kind}' if kind else 'which is unknown'}. Only the modes "
            "0, 1, 2, 6 and 12 are read. Convert it to grey values, as with IMOD's `newstack -mode 2`."
        )
    # Bytes were unsigned until the standard of 2014. Without IMOD's flag, only the header's range shows that.
    unsigned = mode == 0 and (not flags & _SIGNED_BYTES if by_imod else header["dmin"] >= 0 and header["dmax"] > 127)
    shape = (int(header["nz"]), int(header["ny"]), int(header["nx"]))
    dtype = np.dtype(order + ("u1" if unsigned else _TYPES[mode]))
    source = raw_source(path, len(start) + max(int(header["nsymbt"]), 0), shape, dtype)
    by_fei = (bytes(header["exttyp"]).startswith(b"FEI") and header["nversion"] == 20140) or header["mapr"] == -2
    source = replace(source, instrument=Instrument(imod_turns_rows=bool(by_fei and not by_imod)))
    return source.shaped(*_sides(header))


def _sides(header: Any) -> tuple[float, float]:
    """A pixel's width and height: the cell over its sampling, along the columns' and the rows' axes. 0 if unknown."""
    axes = [abs(int(header[key])) for key in ("mapc", "mapr")]
    names = ["xyz"[axis - 1] for axis in axes] if len({*axes} & {1, 2, 3}) == 2 else ["x", "y"]
    cell, sampling = [float(header["cella"][name]) for name in names], [int(header[f"m{name}"]) for name in names]
    size = [int(header["nx"]), int(header["ny"])]
    # Writers that know no size leave a cell of 1, or fill in only one of the two.
    if min(sampling) < 1 or cell == [1, 1] or (sampling != size and np.isclose(cell[0] * size[1], cell[1] * size[0])):
        return 0.0, 0.0
    return cell[0] / sampling[0], cell[1] / sampling[1]
