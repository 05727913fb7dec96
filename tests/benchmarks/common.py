"""Timing a command, and printing a table."""

import os
import subprocess
import sys
import time


def measure(*arguments, env=None):
    """Seconds and peak megabytes of `python ARGUMENTS`."""
    started = time.perf_counter()
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=quiet, stderr=quiet, env=env
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: python {' '.join(map(str, arguments))}")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def best(*arguments, of=3):
    return min(measure(*arguments) for _ in range(of))


def row(*cells):
    print(
        "| " + " | ".join(f"{c:,.2f}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )
