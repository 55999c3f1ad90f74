"""Measures and writes the tables of docs/speed.md. Name parts as arguments to run only those."""

import platform
import sys

from benchmarks import instruments, peers, scale, waiting
from sinocal.support.threads import cores

PARTS = (
    instruments.instrument_scans,
    scale.plain_stacks,
    scale.many_views,
    waiting.with_no_flags,
    waiting.crowds_and_refusals,
    waiting.pictures_and_first_runs,
    peers.sinograms,
    peers.stack,
    peers.without_markers,
    scale.start_up_and_batch,
)

if __name__ == "__main__":
    print(f"{cores()} cores, {platform.machine()}, Python {platform.python_version()}")
    for part in PARTS:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
