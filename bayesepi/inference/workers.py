"""Running independent tasks on the local cores or on Dask, with the same numbers from either.

A task is a function of no arguments that carries its own data and seed, so its result does not
depend on where or when it runs. Local workers are joblib's processes. They leave Ctrl-C to the
process that started them, and exit when it dies.
"""

import gc
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias, TypeVar

from bayesepi.errors import BayesepiWarning, InputError
from bayesepi.inference.threads import CORES, cores
from bayesepi.progress import track

Result = TypeVar("Result")
# A Dask client, the address of a scheduler, or None for the local cores.
Scheduler: TypeAlias = Any

# A process takes seconds to start, which fewer tasks would not repay.
_FEWEST_TASKS_FOR_PROCESSES = 4
# Each process takes some 600 MB.
_MOST_PROCESSES = 16
# Allocations between garbage collections, each of which scans the libraries' many objects.
_GC_THRESHOLD = 100_000
# How often a local worker checks that its parent is alive.
_WATCH_SECONDS = 0.2
# How long to wait for a Dask scheduler to answer, and then for its first worker to join.
_CONNECT_SECONDS = 6
_FIRST_WORKER_SECONDS = 60
# A fit changes settings of the whole process: PyTensor's flags, and the warning filters.
_one_at_a_time = threading.RLock()


def run_tasks(
    tasks: Sequence[Callable[[], Result]], label: str, scheduler: Scheduler, *, progress: bool
) -> Iterator[tuple[int, Result]]:
    """Yield each task's index and result, in the order in which the tasks finish.

    `label` is the text beside the progress bar.
    """
    if not tasks:
        return
    numbered = [partial(_numbered, index, task) for index, task in enumerate(tasks)]
    with ExitStack() as stack:
        client = stack.enter_context(connected(scheduler))
        finished = _locally(numbered) if client is None else _on_dask(numbered, client)
        stack.callback(finished.close)
        for _ in track(tasks, label, show=progress):
            yield next(finished)


def in_order(
    tasks: Sequence[Callable[[], Result]], label: str, scheduler: Scheduler, *, progress: bool
) -> list[Result]:
    """Run the tasks, and return their results in the order of the tasks."""
    results = dict(run_tasks(tasks, label, scheduler, progress=progress))
    return [results[index] for index in range(len(tasks))]


def _numbered(index: int, task: Callable[[], Result]) -> tuple[int, Result]:
    """Run a task with warnings silenced, and return its index and result.

    A lock keeps tasks from overlapping in one process, as they would on a worker with threads.
    """
    with _one_at_a_time, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return index, task()


def _locally(tasks: Sequence[Callable[[], Result]]) -> Generator[Result, None, None]:
    """Yield results as they finish: from worker processes, or from this one if tasks are few."""
    from joblib import Parallel, delayed

    processes = min(cores(), len(tasks), _MOST_PROCESSES)
    if processes == 1 or len(tasks) < _FEWEST_TASKS_FOR_PROCESSES:
        yield from (task() for task in tasks)
        return
    parent = os.getpid()
    run = Parallel(
        processes,
        backend="loky",
        return_as="generator_unordered",
        batch_size=1,
        max_nbytes=None,
        initializer=_start_worker,
        initargs=(parent,),
    )
    cores_each = cores() // processes
    try:
        with ExitStack() as stack:
            with _ctrl_c_held_back():
                results = run(delayed(_with_cores)(parent, cores_each, task) for task in tasks)
                # A Ctrl-C that was held back is raised here, and must stop the workers too.
                stack.callback(results.close)
            yield from results
    except BrokenExecutor as error:
        raise InputError(
            f"A worker process died, most often for lack of memory. Set {CORES} to fewer than "
            f"{processes}, and run again."
        ) from error


def _with_cores(parent: int, cores_each: int, task: Callable[[], Result]) -> Result:
    """Run a task on its worker's share of the cores."""
    # Where joblib cannot start processes it runs the task in the parent, which keeps its cores.
    if os.getpid() != parent:
        os.environ[CORES] = str(cores_each)
    return task()


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Put off Ctrl-C until the block ends, and start the block's processes with it blocked.

    A terminal sends Ctrl-C to the workers too, and one that is still importing would print a
    traceback. So would one whose parent left before sending it its instructions.
    """
    handler = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    if sys.platform == "win32" or handler is None or not is_main_thread:
        yield
        return
    from multiprocessing import resource_tracker

    # Starting this helper of joblib's unblocks the signal, so it must be running beforehand.
    resource_tracker.ensure_running()
    received: list[int] = []
    # The mask is what a new process inherits. Other threads can still receive the signal.
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if received:
            signal.raise_signal(signal.SIGINT)


def _start_worker(parent: int) -> None:
    """Set up a worker process, before it waits for its first task."""
    # Unlike SIG_IGN, a handler is not inherited, so Ctrl-C still stops a worker's compiler.
    signal.signal(signal.SIGINT, lambda *_: None)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    gc.set_threshold(_GC_THRESHOLD)
    threading.Thread(target=_exit_with, args=[parent], daemon=True).start()


def _exit_with(parent: int) -> None:
    """End this process once the process `parent` is dead, which it may be already."""
    import psutil

    # os.getppid would not do. On Windows an orphan keeps its parent's number, and a virtual
    # environment's launcher stands between the two.
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    os._exit(1)


@contextmanager
def connected(scheduler: Scheduler) -> Iterator[Any]:
    """Yield a Dask client for an address. A client, or None, passes through and is left open."""
    if scheduler is None or hasattr(scheduler, "submit"):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"{scheduler!r} is neither a Dask client nor a scheduler's address.")
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install 'bayesepi[distributed]'.") from error
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with 'dask scheduler' "
            "and give the address that it prints, or leave out --scheduler."
        ) from error
    with client:
        yield client


def _check_workers(client: Any) -> None:
    """Wait for a Dask worker, and refuse any whose package versions would change the numbers."""
    from importlib import metadata

    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
    except TimeoutError as error:
        raise InputError(
            f"No worker joined the scheduler in {_FIRST_WORKER_SECONDS} s. Start one with "
            f"'dask worker {client.scheduler.address}'."
        ) from error
    if max(client.nthreads().values(), default=1) > 1:
        warnings.warn(
            "Some Dask workers have several threads, but a process fits only one task at a time. "
            "Start more workers, with --nthreads 1.",
            BayesepiWarning,
            stacklevel=2,
        )
    for package in ("bayesepi", "pymc", "nutpie", "numpy"):
        ours = metadata.version(package)
        for worker, theirs in client.run(metadata.version, package, on_error="return").items():
            if theirs != ours and not isinstance(theirs, OSError):
                has = f"{package} {theirs}" if isinstance(theirs, str) else f"no {package}"
                raise InputError(
                    f"The worker {worker} has {has}, and would not give the same numbers. "
                    f"Install {package} {ours} there."
                )


def _on_dask(tasks: Sequence[Callable[[], Result]], client: Any) -> Generator[Result, None, None]:
    """Yield results from a Dask cluster as they finish. Leaving early cancels the other tasks."""
    from distributed import KilledWorker, as_completed

    _check_workers(client)
    futures = [client.submit(task, pure=False) for task in tasks]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()
    except KilledWorker as error:
        raise InputError(
            "One task killed several workers, most often for lack of memory. Give them more."
        ) from error
    except Exception as error:
        if not type(error).__module__.startswith("distributed"):
            raise
        raise InputError(f"The scheduler was lost ({error}). Start it, and run again.") from error
    finally:
        if client.status == "running":
            client.cancel(futures)
