"""Every speed and memory figure in docs/speed.md. Name parts as arguments to run only those."""

import platform
import sys

from benchmarks import peers, scale
from sinocal.support.threads import cores

PARTS = (
    peers.sinograms,
    peers.stack,
    scale.large_stacks,
    scale.many_views,
    scale.waiting,
    scale.start_up_and_batch,
    peers.without_markers,
    scale.unmarked_stacks,
)

if __name__ == "__main__":
    print(f"{cores()} cores, {platform.machine()}, Python {platform.python_version()}")
    for part in PARTS:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
