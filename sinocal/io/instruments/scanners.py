"""A lab scanner's folder: the frames that its own file describes."""

import os
import re
from pathlib import Path

import numpy as np

from sinocal.io.images.folder import frame_paths, named_frames, open_frames
from sinocal.io.instruments.angle_tables import with_best_angles
from sinocal.io.instruments.protocols import READERS, Protocol
from sinocal.io.paths import matching_paths
from sinocal.io.settings import read_settings
from sinocal.io.source import Source, cut_short
from sinocal.support.errors import InputError


def is_protocol(path: Path) -> bool:
    """Whether this is a scanner's own file. Other programs write a .log too."""
    if path.suffix.lower() not in READERS or path.name.startswith(".") or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(4096).replace(b"\0", b"").lower()
    except OSError:
        return False
    return path.suffix.lower() != ".log" or (b"[system]" in start and (b"skyscan" in start or b"camera pixel" in start))


def open_scanner(paths: list[Path]) -> Source:
    """The scan that these scanners' files describe. Reconstructions add files of their own for the same frames."""
    protocols = [
        READERS[path.suffix.lower()](read_settings(path, "scanner's file"))
        for path in sorted(paths, key=lambda p: len(p.name))
    ]
    found = [(protocol, frames) for protocol in protocols if (frames := _numbered(protocol))]
    if len({tuple(frames.values()) for _, frames in found}) > 1:
        raise InputError(
            f"{paths[0].parent} holds several scans. Name one: {', '.join(p.path.name for p, _ in found)}."
        )
    protocol, frames = found[0] if found else (protocols[0], {})
    beside = frame_paths(matching_paths(str(protocol.path.parent)))
    if not frames and len(beside) < max(protocol.views, 2):
        raise InputError(
            f"{protocol.path} describes {protocol.views} frames named {protocol.prefixes[0]}*.tif, with a number "
            "for the *, but they are not beside it. Copy them there."
        )
    references = [path for named in named_frames(beside).values() for path in named]
    source = open_frames([*frames.values(), *references] if frames else beside, str(protocol.path))
    numbers = np.array(list(frames) or protocol.first_number + np.arange(source.count))
    # One more frame often repeats the first after the turn.
    if not 0 <= source.count - protocol.views <= 1:
        source = source.saying(
            warnings=(f"{protocol.path.name} describes {protocol.views} views, but there are {source.count}.",)
        )
    source = source.measuring(*protocol.pixel, protocol.to_detector, protocol.to_axis)
    if source.instrument.source_to_axis is None:
        raise cut_short(protocol.path, "it puts the axis beyond the detector")
    source = source.saying(*protocol.notes, warnings=(*protocol.warnings, *_other_shape(protocol, source.shape)))
    steps = protocol.first_angle + protocol.step * (numbers - min(protocol.first_number, numbers[0]))
    tables = (protocol.path.parent / name for name in protocol.tables)
    return with_best_angles(source, numbers, steps, tables, protocol.path.name)


def _other_shape(protocol: Protocol, shape: tuple[int, int]) -> list[str]:
    rows, columns = protocol.shape
    if not (rows and columns) or {rows, columns} == set(shape):
        return []
    binned = protocol.pixel[0] * columns / shape[1]
    return [
        f"{protocol.path.name} describes frames of {rows:g} × {columns:g} pixels, but they have {shape[0]} × "
        f"{shape[1]}. They were taken as cropped. If they were binned, give --pixel-size {binned:.4g}."
    ]


def _numbered(protocol: Protocol) -> dict[int, Path]:
    """The frames by their numbers, in order. Previews and slices have further letters in their names."""
    for folder in dict.fromkeys((protocol.path.parent, protocol.path.parent / protocol.folder)):
        paths = matching_paths(str(folder)) if os.path.isdir(folder) else []
        for prefix in protocol.prefixes:
            name = re.compile(re.escape(prefix) + r"(\d{1,9})", re.IGNORECASE | re.ASCII)
            if frames := frame_paths([path for path in paths if name.fullmatch(path.stem)]):
                return dict(sorted((int(path.stem[len(prefix) :]), path) for path in frames))
    return {}
