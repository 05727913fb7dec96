"""Running the sampler's jobs side by side.

nutpie samples outside Python's lock, so threads let one job sample while another is recorded or
tidied. There are no worker processes to guard against, or to leave behind.
"""

import os
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeAlias, TypeVar

from threadpoolctl import ThreadpoolController

from bayesepi.errors import InputError
from bayesepi.progress import track

CORES = "BAYESEPI_CORES"
Result = TypeVar("Result")
# A job takes an event, which is set when its result is not wanted any more.
Job: TypeAlias = Callable[[threading.Event], Result]


def cores() -> int:
    """The number of cores to use: BAYESEPI_CORES, or else all that this process may run on."""
    if given := os.environ.get(CORES):
        if not (given.isdecimal() and int(given)):
            raise InputError(f"{CORES} is {given!r}, but must be a whole number, 1 or more.")
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    """The controller of the native libraries' thread pools, which is slow to build."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread within a `with` block.

    With many small matrices, or jobs side by side, its threads only contend for the cores.
    """
    return _thread_pools().limit(limits=1, user_api="blas")  # type: ignore[no-any-return]


def run_queues(
    queues: Sequence[Sequence[Job[Result]]], label: str, *, progress: bool
) -> list[list[Result]]:
    """Run all queues at once, and return each queue's results in the order of its jobs.

    Each queue runs one job at a time, but a lone queue runs two if there are two cores. The first
    error or Ctrl-C stops them all. `label` is the text beside the progress bar.
    """
    stop = threading.Event()
    threads_per_queue = min(cores(), 2) if len(queues) == 1 else 1
    pools = [ThreadPoolExecutor(threads_per_queue) for _ in queues]
    # Libraries change the warning filters as they go; in threads they can restore the wrong ones.
    with warnings.catch_warnings(), one_blas_thread():
        warnings.simplefilter("ignore")
        try:
            futures = [
                [pool.submit(job, stop) for job in queue]
                for pool, queue in zip(pools, queues, strict=True)
            ]
            all_futures = [future for queue in futures for future in queue]
            finished = as_completed(all_futures)
            for _ in track(all_futures, label, show=progress):
                next(finished).result()
        finally:
            stop.set()
            for pool in pools:
                pool.shutdown(cancel_futures=True)
    return [[future.result() for future in queue] for queue in futures]
