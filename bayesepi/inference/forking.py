"""Computing one result on a second core, in a copy of this process, while the first goes on.

Threads cannot do this for work that is mostly Python, and a fresh process takes longer to start
than the work does. A fork starts at once and shares the fit's memory. It is safe only in a process
whose threads and libraries are known, so only the command line asks for one.
"""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from bayesepi.inference.threads import cores, one_blas_thread

Result = TypeVar("Result")
# These keep pools of native threads, for which a forked copy would wait for ever.
_UNSAFE_LIBRARIES = ("torch", "jax")

_children: list[BaseProcess] = []


def end_children() -> None:
    """Kill any forked copy that is still running, and wait until it has gone."""
    while _children:
        child = _children.pop()
        child.kill()
        child.join()


def can_fork() -> bool:
    """Return whether this process may use more than one core, and can safely be forked."""
    return (
        sys.platform == "linux"
        and cores() > 1
        and threading.active_count() == 1
        and not multiprocessing.current_process().daemon
        and not any(name in sys.modules for name in _UNSAFE_LIBRARIES)
    )


def _exit_with_parent() -> None:
    """Wait for the parent process to end, even by a kill, and then end this one."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _send_result(compute: Callable[[], Any], sender: Connection) -> None:
    """Run in the child. On any error or warning it sends nothing, and the parent repeats it."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(Exception), warnings.catch_warnings(record=True) as caught:
        result = compute()
        if not caught:
            sender.send(result)


@contextmanager
def meanwhile(compute: Callable[[], Result], *, fork: bool) -> Iterator[Callable[[], Result]]:
    """Start `compute` beside the body of the `with`, and yield a function that gives its result.

    `compute` must have no side effects, since it runs in a copy of the process. Without `fork`, or
    where the copy fails, it runs here when its result is asked for, and so raises as usual.

    The result is not kept, so a second call computes it again here. Leaving a `with` that forked
    kills every copy, including that of an enclosing `meanwhile`.
    """
    if not (fork and can_fork()):
        yield compute
        return
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send_result, args=(compute, sender), daemon=True)

    def result() -> Result:
        try:
            received: Result = receiver.recv()
        except (EOFError, OSError):
            return compute()
        return received

    with one_blas_thread(), receiver:
        # Python warns of the idle native threads of BLAS and Arrow, both of which handle a fork.
        with sender, suppress(OSError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            child.start()
            _children.append(child)
        try:
            yield result
        finally:
            end_children()
