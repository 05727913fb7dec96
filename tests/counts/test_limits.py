"""Each limit, at its real value, in a process whose memory and processor time are capped."""

import gzip
import os
import zipfile

import pandas as pd
import pytest

from bayesepi.counts import limits
from tests.helpers import bayesepi

resource = pytest.importorskip("resource", reason="caps need a POSIX system")
HEADER = "date,region,new cases\n"


def cap():
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (30, 30))


def large_file(path):
    with path.open("wb") as stream:
        stream.truncate(limits.FILE_BYTES + 1)


def gzip_bomb(path):
    path.write_bytes(gzip.compress(b"0" * 10**7) * (limits.UNPACKED_BYTES // 10**7 + 1))


def workbook_bomb(path):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("xl/sharedStrings.xml", "w") as part,
    ):
        for _ in range(limits.WORKBOOK_BYTES // 10**7 + 1):
            part.write(b" " * 10**7)


def rows(lines, header=HEADER):
    return lambda path: path.write_text(header + "\n".join(lines))


DAYS = pd.date_range("2000-01-01", periods=5000).strftime("%Y-%m-%d")
TOO_MUCH = {
    "file": (large_file, limits.FILE_BYTES),
    "gzip": (gzip_bomb, limits.UNPACKED_BYTES),
    "workbook": (workbook_bomb, limits.WORKBOOK_BYTES),
    "regions": (rows(f"2020-01-01,r{i},1" for i in range(limits.REGIONS + 1)), limits.REGIONS),
    "signals": (
        rows((f"2020-01-01,s{i},1" for i in range(limits.SIGNALS + 1)), "date,signal,value\n"),
        limits.SIGNALS,
    ),
    "columns": (rows(["1," * limits.COLUMNS] * 3), limits.COLUMNS),
    "cells": (rows(["1," * 10_000] + ["1"] * 10_000), limits.CELLS),
    "grid": (rows(f"{DAYS[i % 5000]},r{i},1" for i in range(15_000)), limits.CELLS),
    "mistyped year": (
        rows(["2020-01-01,A,1", "2020-01-02,A,2", "0220-01-03,A,1"]),
        limits.SPAN_DAYS,
    ),
    "count": (rows(["2020-01-01,A,1", "2020-01-02,A,1e300"]), limits.COUNT),
}


def refusal(*arguments):
    # Every thread's stack and buffers count against the cap.
    one_thread = os.environ | {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "ARROW_DEFAULT_MEMORY_POOL": "system",
    }
    result = bayesepi(*arguments, preexec_fn=cap, env=one_thread)
    assert result.returncode == 2, result.stderr
    return result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", TOO_MUCH)
def test_past_a_limit_the_file_is_refused(tmp_path, name):
    write, limit = TOO_MUCH[name]
    write(tmp_path / "counts")
    assert f"past the limit of {limit:,}" in refusal("inspect", tmp_path / "counts")


@pytest.mark.slow
def test_past_the_horizon_limit(tmp_path):
    message = refusal("forecast", "china-provinces", "--horizon", 10**9, "--out", tmp_path)
    assert f"past the limit of {limits.HORIZON_DAYS}" in message
