"""Bundled tables, CSV that is safe to open, and writing files all together or not at all.

Files are first written as drafts in a hidden staging folder inside their destination. When all
are written, each is renamed over its target. A rename is atomic but a series of them is not, so
the staging folder keeps the replaced files and a journal until the last draft has moved. If the
series is cut short, the replaced files are put back.

A process that is killed cannot do that itself, so the next write to the same destination does.
It knows an abandoned staging folder by its lock, which the system frees when the owner dies.
"""

import json
import os
import platform
import re
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TypeAlias

from bayesepi.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike: TypeAlias = str | os.PathLike[str]

# What a spreadsheet takes for the start of a formula.
FORMULA_START = r"[=+\-@\t\r]"

# The file in which a run keeps its flags.
CONFIG = "config.toml"

# A staging folder is named for its owner's computer and process, and ends in a random part.
_STAGING_NAME = re.compile(r"\.bayesepi-(?P<host>[0-9a-f]{8})-(?P<pid>[0-9]{1,10})-[0-9a-f]{8}")
# What a staging folder holds besides the drafts. The lock file is empty until it is locked.
_LOCK = ".bayesepi-lock"
_JOURNAL = ".bayesepi-journal"
_BACKUPS = ".bayesepi-backups"
# A network drive may not show one computer's locks to another, so a staging folder from another
# computer must also be this old to count as abandoned. No write takes a day.
_STALE_SECONDS = 24 * 60 * 60

# This process's staging folders, each with the stack that closes its lock file.
_staging_folders: dict[Path, ExitStack] = {}


def bundled(name: str) -> Path:
    """The path of a file in `data/`: inside an installed package, or beside a checked-out one."""
    package = Path(__file__).parent
    inside = package / "data" / name
    return inside if inside.exists() else package.parent / "data" / name


def cache_folder() -> Path:
    """The folder in which downloads, compiled solvers and trained networks are kept."""
    import platformdirs

    return Path(os.environ.get("BAYESEPI_CACHE") or platformdirs.user_cache_dir("bayesepi"))


def guarded(table: "pd.DataFrame") -> "pd.DataFrame":
    """Copy a table, with an apostrophe before any text that a spreadsheet would run."""
    safe = table.copy()
    for column in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        text = table[column].astype("str")
        is_formula = text.str.match("'*" + FORMULA_START, na=False)
        negative_number = text.str.fullmatch(r"-\d+(\.\d+)?(e[-+]\d+)?", na=False)
        safe[column] = text.mask(is_formula & ~negative_number, "'" + text)
    return safe


def csv_text(table: "pd.DataFrame") -> str:
    """Format a table as CSV, with formulas disarmed and numbers to 12 significant digits."""
    import pandas as pd

    plain = guarded(pd.DataFrame(table))
    return str(plain.to_csv(index=False, lineterminator="\n", float_format="%.12g"))


def write_csv(table: "pd.DataFrame", path: PathLike) -> None:
    """Write a table as UTF-8 CSV with formulas disarmed, whole or not at all."""
    write_text(csv_text(table), path)


def write_text(text: str, path: PathLike) -> None:
    """Write text as UTF-8, whole or not at all."""
    with whole_file(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")


def check_writable(
    folder: PathLike, names: Iterable[str] = (), inputs: Iterable[PathLike | None] = ()
) -> None:
    """Refuse a folder that cannot be written, before any long work and without creating it.

    `names` are the files that may be written there. Refuse also if one of them is among the run's
    `inputs` or, on Windows, is held by another program.
    Whatever a killed run left in the folder is cleared away.
    """
    target = Path(folder)
    read = [Path(path).expanduser() for path in inputs if path]
    for path in (target / name for name in names if (target / name).is_file()):
        if any(source.is_file() and source.samefile(path) for source in read):
            raise InputError(
                f"{path} is an input, and a result of that name could replace it. Rename it, or "
                "give another --out."
            )
        if os.name == "nt":
            with _named_if_held(path):
                path.open("r+b").close()
    with _explained(target):
        nearest = next(path for path in (target, *target.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise NotADirectoryError(f"{nearest} is a file, not a folder")
        with _staging_folder(nearest):
            pass


@contextmanager
def whole_files(folder: PathLike) -> Iterator[Path]:
    """Yield a staging folder whose files move into `folder` only once all have been written."""
    target = Path(folder)
    with _explained(target):
        target.mkdir(parents=True, exist_ok=True)
        with _staging_folder(target) as staging:
            yield staging
            _publish(staging)


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a draft that replaces `path` only once it has been written."""
    with whole_files(Path(path).parent) as staging:
        yield staging / Path(path).name


def abandon_drafts() -> None:
    """Undo every unfinished write of this process, which is about to end without unwinding."""
    for staging, lock in reversed(list(_staging_folders.items())):
        _discard(staging, lock)


@contextmanager
def _staging_folder(destination: Path) -> Iterator[Path]:
    """Yield a new, locked staging folder in `destination`, after clearing abandoned ones."""
    _clear_abandoned(destination)
    staging = destination / f".bayesepi-{_host_id()}-{os.getpid()}-{secrets.token_hex(4)}"
    # It is listed before it exists, so that Ctrl-C finds it at any moment.
    lock = _staging_folders[staging] = ExitStack()
    try:
        staging.mkdir(mode=0o700)
        lock_file = lock.enter_context((staging / _LOCK).open("wb", buffering=0))
        # Some file systems have no locks. The lock file then stays empty, and the drafts safe.
        with suppress(OSError):
            _take_lock(lock_file)
            lock_file.write(b"locked")
        yield staging
    finally:
        _discard(staging, lock)
        del _staging_folders[staging]


def _host_id() -> str:
    """Eight hexadecimal digits that stand for this computer's name."""
    return f"{zlib.crc32(os.fsencode(platform.node())):08x}"


def _take_lock(file: BinaryIO) -> None:
    """Lock a file until it is closed or the process dies. Raise OSError if it is locked."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _publish(staging: Path) -> None:
    """Rename each draft over its target, keeping what `_roll_back` needs to undo that."""
    destination = staging.parent
    drafts = sorted(path for path in staging.iterdir() if path.name != _LOCK)
    for draft in drafts:
        if (destination / draft.name).is_dir():
            raise IsADirectoryError(f"{draft.name} is a folder")
    if len(drafts) > 1:
        journal = {
            draft.name: {"stamp": _stamp(draft), "is_new": not (destination / draft.name).is_file()}
            for draft in drafts
        }
        (staging / _BACKUPS).mkdir()
        (staging / _JOURNAL).write_text(json.dumps(journal), encoding="ascii")
    for draft in drafts:
        target, backup = destination / draft.name, staging / _BACKUPS / draft.name
        with _named_if_held(target):
            # The last rename completes the write, so it is never undone.
            if target.is_file() and draft != drafts[-1]:
                try:
                    os.link(target, backup)
                except OSError:
                    shutil.copy2(target, backup)
            draft.replace(target)


def _stamp(path: Path) -> list[int]:
    """A file's size and time of modification, which a rename keeps and an edit changes."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _roll_back(staging: Path) -> None:
    """If only some of the drafts were moved in, put the destination back as it was before.

    A file that has been changed or deleted since it was moved in is left as it is.
    """
    try:
        journal = json.loads((staging / _JOURNAL).read_bytes())
    except (FileNotFoundError, ValueError):
        # No draft is moved before the journal is whole.
        return
    moved = [name for name in journal if not (staging / name).exists()]
    if len(moved) == len(journal):
        return
    for name in moved:
        target, backup = staging.parent / name, staging / _BACKUPS / name
        if not target.is_file() or _stamp(target) != journal[name]["stamp"]:
            continue
        if journal[name]["is_new"]:
            target.unlink()
        elif backup.exists():
            backup.replace(target)


def _discard(staging: Path, lock: ExitStack) -> None:
    """Roll back an unfinished write, remove its staging folder and release the lock.

    The order of the steps lets a later run finish the job if this one is killed. After an error
    the folder stays for that run too, since it may hold the only copy of an earlier result.
    """
    with suppress(OSError):
        # Windows cannot delete a file that is open, so the lock file is closed first.
        with lock:
            _roll_back(staging)
            (staging / _JOURNAL).unlink(missing_ok=True)
            for path in list(staging.iterdir()):
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                elif path.name != _LOCK:
                    path.unlink()
        (staging / _LOCK).unlink(missing_ok=True)
        staging.rmdir()


def _clear_abandoned(destination: Path) -> None:
    """Discard each staging folder in `destination` whose owner has died."""
    # Where locks belong to a process and not to an open file (NFS), it can take its own again.
    in_use = {staging.name for staging in list(_staging_folders)}
    for staging in destination.glob(".bayesepi-*"):
        name = _STAGING_NAME.fullmatch(staging.name)
        if name is None or staging.name in in_use:
            continue
        with suppress(OSError), ExitStack() as lock:
            if _claim(staging, name["host"], int(name["pid"]), lock):
                _discard(staging, lock)


def _claim(staging: Path, host: str, pid: int, lock: ExitStack) -> bool:
    """Say whether a staging folder is this user's and abandoned, and if so hold it by `lock`.

    `host` and `pid` are its owner's. If the owner still holds the lock, raise OSError.
    """
    import psutil

    status = staging.lstat()
    if staging.is_symlink() or (sys.platform != "win32" and status.st_uid != os.geteuid()):
        return False
    is_stale = time.time() - status.st_mtime > _STALE_SECONDS
    if host != _host_id() and not is_stale:
        return False
    lock_path = staging / _LOCK
    if lock_path.is_file() and lock_path.stat().st_size:
        _take_lock(lock.enter_context(lock_path.open("r+b", buffering=0)))
        return True
    # With no lock, the folder was just being made or removed, and so can hold no drafts.
    is_empty = all(path == lock_path for path in staging.iterdir())
    return is_empty and (is_stale or not psutil.pid_exists(pid))


@contextmanager
def _named_if_held(path: Path) -> Iterator[None]:
    """Turn a PermissionError into an InputError that names the file that is held open."""
    try:
        yield
    except PermissionError as error:
        raise InputError(
            f"{path} cannot be replaced, most likely because another program, such as Excel, has "
            "it open. Close it and run again, or choose another folder. No file was changed."
        ) from error


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    """Turn an OSError into an InputError that names the folder that cannot be written."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. "
            "Choose a folder that you can write to."
        ) from error
