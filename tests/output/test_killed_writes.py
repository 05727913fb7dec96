"""What a killed write leaves is cleared by the next one, and nothing else is."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from bayesepi import files
from bayesepi.evaluation.store import Store

EARLIER = {"b.csv": "earlier", "c.csv": "earlier", "d.csv": "earlier", ".notes": "the user's"}
WRITTEN = EARLIER | dict.fromkeys(["a.csv", "b.csv", "c.csv", "d.csv"], "new")
# Writes four files, and waits for a line of input before a given call of a method of Path.
WRITER = """
import signal, sys
from pathlib import Path
from bayesepi import files

folder, method, calls = sys.argv[1], sys.argv[2], int(sys.argv[3])
if sys.argv[4:]:
    from bayesepi.cli.main import _stop
    signal.signal(signal.SIGINT, _stop)
real = getattr(Path, method)

def pausing(*arguments, **options):
    global calls
    calls -= 1
    if calls == 0:
        print("paused", flush=True)
        input()
    return real(*arguments, **options)

setattr(Path, method, pausing)
with files.whole_files(folder) as staging:
    for name in "abcd":
        (staging / f"{name}.csv").write_text("new")
"""


@pytest.fixture
def out(tmp_path):
    for name, text in EARLIER.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


@contextmanager
def paused_writer(folder, *where):
    command = [sys.executable, "-c", WRITER, folder, *map(str, where)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        try:
            assert writer.stdout.readline().strip() == b"paused"
            yield writer
        finally:
            writer.kill()


def kill_a_write(folder, *where):
    """Return the staging folder that it leaves."""
    with paused_writer(folder, *where):
        pass
    (staging,) = folder.glob(".bayesepi-*")
    return staging


@pytest.mark.parametrize(
    "where", [("open", 1), ("write_text", 3), *(("replace", call) for call in (1, 2, 3, 4))]
)
def test_the_next_run_restores_the_earlier_files(out, where):
    kill_a_write(out, *where)
    files.check_writable(out)
    assert contents(out) == EARLIER


@pytest.mark.parametrize("where", [("unlink", 1), ("unlink", 2), ("rmdir", 1)])
def test_a_write_that_was_complete_is_kept(out, where):
    kill_a_write(out, *where)
    files.check_writable(out)
    assert contents(out) == WRITTEN


def test_any_write_clears_up_and_so_does_a_resumed_backtest(out):
    kill_a_write(out, "replace", 3)
    Store(out)
    assert contents(out) == EARLIER
    kill_a_write(out, "replace", 3)
    files.write_text("other", out / "e.csv")
    assert contents(out) == EARLIER | {"e.csv": "other"}


def test_a_kill_while_restoring_loses_nothing(out):
    kill_a_write(out, "replace", 4)
    kill_a_write(out, "replace", 2)
    files.check_writable(out)
    assert contents(out) == EARLIER


def test_a_file_that_was_edited_after_the_kill_is_kept(out):
    kill_a_write(out, "replace", 4)
    edits = {"a.csv": "edited", "b.csv": "edited"}
    for name, text in edits.items():
        (out / name).write_text(text)
    files.check_writable(out)
    assert contents(out) == EARLIER | edits


@pytest.mark.parametrize("where", [("open", 1), ("write_text", 3), ("replace", 3)])
def test_a_run_that_is_alive_is_left_to_finish(out, where):
    with paused_writer(out, *where) as writer:
        files.check_writable(out)
        writer.communicate(b"\n")
    assert writer.returncode == 0
    assert contents(out) == WRITTEN


def test_another_computers_folder_is_cleared_only_when_old(out, monkeypatch):
    staging = kill_a_write(out, "write_text", 3)
    monkeypatch.setattr("platform.node", lambda: "another computer")
    files.check_writable(out)
    assert staging.exists()
    os.utime(staging, (0, 0))
    files.check_writable(out)
    assert contents(out) == EARLIER


@pytest.mark.skipif(os.name == "nt", reason="needs symbolic links")
def test_the_users_own_folders_are_left(out):
    staging = kill_a_write(out, "write_text", 3)
    staging.symlink_to(staging.rename(out / ".bayesepi-rescued"))
    (out / ".bayesepi-empty").mkdir()
    (lookalike := out / ".bayesepi-00000000-1-00000000").mkdir()
    (lookalike / "notes.txt").write_text("the user's")
    os.utime(lookalike, (0, 0))
    before = set(out.rglob("*"))
    files.check_writable(out)
    assert set(out.rglob("*")) == before


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_between_two_renames_restores_the_earlier_files(out):
    with paused_writer(out, "replace", 3, "as the command") as writer:
        writer.send_signal(signal.SIGINT)
        assert writer.wait() == 130
    assert contents(out) == EARLIER


def test_a_keyboard_interrupt_in_python_restores_the_earlier_files(out, monkeypatch):
    replace = Path.replace

    def interrupted(source, target):
        if target.name == "d.csv":
            raise KeyboardInterrupt
        return replace(source, target)

    def write():
        with files.whole_files(out) as staging:
            for name in "abcd":
                (staging / f"{name}.csv").write_text("new")

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write()
    assert contents(out) == EARLIER
