"""Where a batch's scans are calibrated: always in a child process, so that a crash costs one scan only.

Run as a program, this module is such a child. It takes jobs from its input, and gives their rows to its output.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, suppress

from sinocal.api.batch_job import Job, Row, failed, run_job
from sinocal.api.files import CALIBRATE_FILES
from sinocal.io.output import remove_scratch, withdraw
from sinocal.support.errors import InputError

Finished = Generator[tuple[Job, Row], None, None]

_CONNECT_SECONDS = 20
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_DIED = "The worker died, perhaps for lack of memory. Run the batch again, with fewer --workers."


class Worker:
    """A child process that calibrates one scan after another. Unlike multiprocessing's, a Dask worker may start it."""

    def __init__(self) -> None:
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )

    def run(self, job: Job) -> Row | None:
        """None if the process has died."""
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            pickle.dump(job, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.kill()
            remove_scratch(job.folder, self._process.pid)
            return None

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        with suppress(OSError), self._process:
            self.kill()


def in_processes(jobs: list[Job], count: int) -> Finished:
    """Each job with its row, as they finish. Closing the generator stops the workers at once."""
    count = min(count, len(jobs))
    workers = [Worker() for _ in range(count)]
    idle = queue.SimpleQueue[Worker]()
    for worker in workers:
        idle.put(worker)

    def run(job: Job) -> tuple[Job, Row | None]:
        worker = idle.get()
        row = worker.run(job)
        if row is not None:
            idle.put(worker)
        return job, row

    threads = ThreadPoolExecutor(count)
    try:
        for future in as_completed([threads.submit(run, job) for job in jobs]):
            job, row = future.result()
            if row is None:
                workers.append(Worker())
                idle.put(workers[-1])
            yield job, row or _died(job)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.kill()
            # A thread may still be waiting for one.
            idle.put(worker)
        threads.shutdown()
        for worker in workers:
            worker.close()


def _died(job: Job) -> Row:
    withdraw(job.folder, CALIBRATE_FILES)
    return failed(_DIED)


def run_in_child(job: Job) -> Row:
    """A Dask task. If the scan killed Dask's own worker, the other scans that wait there would fail with it."""
    with closing(Worker()) as worker:
        return worker.run(job) or _died(job)


def on_cluster(jobs: list[Job], address: str) -> Finished:
    """Each job with its row, as they finish."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'sinocal[cluster]'") from error
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from error
    with client:
        futures = {client.submit(run_in_child, job, pure=False): job for job in jobs}
        finished = queue.SimpleQueue[distributed.Future]()
        for future in futures:
            future.add_done_callback(finished.put)
        while futures:
            try:
                future = finished.get(timeout=2)
            except queue.Empty:
                try:
                    client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
                    continue
                except (TimeoutError, OSError):
                    reason = (
                        f"The cluster has no worker left. Start one with `dask worker {address}`, and run it again."
                    )
                    yield from ((job, failed(reason)) for job in futures.values())
                    return
            job = futures.pop(future)
            try:
                row = future.result()
            except Exception as error:
                row = failed(f"The worker died or could not run sinocal ({type(error).__name__}). Run the batch again.")
            yield job, row


def _serve() -> None:
    # Ctrl-C is the parent's to handle, and whatever a library prints must not pass for a row.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    rows = os.fdopen(os.dup(sys.stdout.fileno()), "wb", buffering=0)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    with suppress(EOFError, BrokenPipeError):
        while True:
            rows.write(pickle.dumps(run_job(pickle.load(sys.stdin.buffer))))


if __name__ == "__main__":
    _serve()
