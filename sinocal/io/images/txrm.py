"""Zeiss .txrm files: OLE containers with a stream for each image."""

import re
import threading
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import olefile

from sinocal.io.source import MOST_VIEWS, Source, cut_short
from sinocal.model import Stored
from sinocal.support.errors import InputError

_TYPES = {3: "<u1", 5: "<u2", 10: "<f4"}
_PER_FOLDER = 100


def open_txrm(path: Path) -> Source:
    """The projections, with their reference images as flats."""
    file, lock = olefile.OleFileIO(str(path), raise_defects=olefile.DEFECT_INCORRECT), threading.Lock()

    def numbers(name: str, kind: str) -> Stored:
        with lock:
            return np.frombuffer(file.openstream(name).read() if file.exists(name) else b"", kind)

    def images(names: list[str], folder: str) -> Source:
        code = int([*numbers(f"{folder}/DataType", "<u4"), *numbers("ImageInfo/DataType", "<u4")][0])
        if code not in _TYPES:
            raise InputError(f"{path} has pixels of the unknown type {code}. Export its projections as TIFF.")
        dtype, sizes = np.dtype(_TYPES[code]), (file.get_size(name) if file.exists(name) else 0 for name in names)
        source = Source(str(path), len(names), shape, dtype, lambda i: numbers(names[i], dtype.str).reshape(shape))
        if any(size != shape[0] * shape[1] * dtype.itemsize or size > path.stat().st_size for size in sizes):
            raise cut_short(path, f"it does not hold {len(names)} images of {shape[0]} × {shape[1]} pixels")
        return source

    if not file.exists("ImageInfo/ImageWidth"):
        file.close()
        raise InputError(f"{path} is an OLE file, but no Zeiss scan. Check the path.")
    rows, columns, planned = (
        int(numbers(f"ImageInfo/{key}", "<u4")[0]) for key in ("ImageHeight", "ImageWidth", "NoOfImages")
    )
    shape, count = (rows, columns), min(planned, *map(int, numbers("ImageInfo/ImagesTaken", "<u4")), MOST_VIEWS + 1)
    source = images([f"ImageData{i // _PER_FOLDER + 1}/Image{i + 1}" for i in range(count)], "ImageInfo")
    weakref.finalize(source.image, file.close)
    several = ["/".join(e) for e in file.listdir() if e[0] == "MultiReferenceData" and re.fullmatch(r"Image\d+", e[-1])]
    if several or file.exists("ReferenceData/Image"):
        names, folder = (several, "MultiReferenceData") if several else (["ReferenceData/Image"], "ReferenceData")
        source = replace(source, flat=images(names, folder))
    if count < planned:
        source = source.saying(warnings=(f"Only {count} of the {planned} views in {path.name} were taken.",))
    near, beyond, voxel = (
        abs(float([*numbers(f"ImageInfo/{key}", "<f4"), 0][0]))
        for key in ("StoRADistance", "DtoRADistance", "PixelSize")
    )
    # The pixel's size is that at the sample, in µm. Instruments with optics write 0 or 1 for both distances.
    real = near > 0 and (near, beyond) != (1, 1)
    pixel = voxel / 1000 * ((near + beyond) / near if real else 1)
    source = source.measuring(pixel, pixel, near + beyond if real else None, near)
    return source.with_angles(numbers("ImageInfo/Angles", "<f4")[:count], path.name) if count > 1 else source
