"""PNG, BMP and JPEG files."""

import struct
from pathlib import Path

import imageio.v3 as iio
import numpy as np

from sinocal.io.source import Source, check_size, cut_short, grey
from sinocal.model import Stored

# Deflate cannot pack tighter than this, and JPEG does not.
_MOST_COMPRESSION = 1032


def open_picture(path: Path, start: bytes) -> Source:
    """The file's one grey image. `start` holds its first bytes."""
    bits, colours = start[24:26] if start.startswith(b"\x89PNG") else (8, 0)
    # Pillow, which imageio calls, cuts 16-bit colour to 8 bits, and takes large images for an attack.
    columns, rows = struct.unpack(">II", start[16:24]) if start.startswith(b"\x89PNG") else (0, 0)
    beyond_pillow = (bits == 16 and colours != 0) or rows * columns > 2**26
    if not rows:
        rows, columns = iio.improps(path, plugin="pillow", index=0).shape[:2]
    check_size(str(path), (1, rows, columns))
    if rows * columns * bits // 8 > _MOST_COMPRESSION * path.stat().st_size:
        raise cut_short(path, f"its header claims {rows} × {columns} pixels, more than the file holds")
    dtype = np.dtype(np.uint16 if bits == 16 else np.uint8)

    def image(_: int) -> Stored:
        if beyond_pillow or bits == 1:
            import imagecodecs

            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            pixels = iio.imread(path, plugin="pillow", index=0).astype(dtype, copy=False)
        return pixels if pixels.ndim == 2 else grey(pixels, path)

    return Source(str(path), 1, (rows, columns), dtype, image)
