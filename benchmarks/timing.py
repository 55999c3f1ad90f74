"""Timers and tables."""

import os
import subprocess
import sys
import time


def best_of(repeats, *works):
    """Each work's shortest time and last result. They take turns, so that a busy spell slows them alike."""
    times, results = [float("inf")] * len(works), [None] * len(works)
    for _ in range(repeats):
        for index, work in enumerate(works):
            start = time.perf_counter()
            results[index] = work()
            times[index] = min(times[index], time.perf_counter() - start)
    return list(zip(times, results, strict=True))


# A child's peak memory starts from its parent's, so a small process stands between.
_MEASURE = (
    "import resource, subprocess, sys; run = subprocess.run(sys.argv[1:], capture_output=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024); sys.exit(run.returncode)"
)


def python(*arguments, threads=None, status=0):
    """Run a new interpreter, check its exit status, and give its peak memory in MB."""
    limits = {} if threads is None else dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    command = [sys.executable, "-S", "-c", _MEASURE, sys.executable, *map(str, arguments)]
    run = subprocess.run(command, stdout=subprocess.PIPE, env=os.environ | limits)
    if run.returncode != status:
        raise RuntimeError(f"{arguments} ended with the status {run.returncode}, not {status}")
    return float(run.stdout)


def table(title, header, rows):
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n## {title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)
