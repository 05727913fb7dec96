"""Bundled tables, and writing files whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from bayesepi.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike: TypeAlias = str | os.PathLike[str]

# What a spreadsheet takes for the start of a formula.
FORMULA_START = r"[=+\-@\t\r]"

# The file in which a run keeps its flags.
CONFIG = "config.toml"
# Within a staging folder, where the files that it replaces wait until all are replaced.
_OLD = ".old"
# Each staging folder in use, and whether all its files have been written.
_staging_folders: dict[Path, bool] = {}


def bundled(name: str) -> Path:
    """A file of `data/`, which lies inside an installed package and beside a checkout's."""
    package = Path(__file__).parent
    inside = package / "data" / name
    return inside if inside.exists() else package.parent / "data" / name


def cache_folder() -> Path:
    """Where downloads, compiled solvers and trained networks are kept."""
    import platformdirs

    return Path(os.environ.get("BAYESEPI_CACHE") or platformdirs.user_cache_dir("bayesepi"))


def guarded(table: "pd.DataFrame") -> "pd.DataFrame":
    """A table with an apostrophe before any text that a spreadsheet would run."""
    safe = table.copy()
    for column in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        text = table[column].astype("str")
        runs = text.str.match("'*" + FORMULA_START, na=False)
        negative_number = text.str.fullmatch(r"-\d+(\.\d+)?(e[-+]\d+)?", na=False)
        safe[column] = text.mask(runs & ~negative_number, "'" + text)
    return safe


def csv_text(table: "pd.DataFrame") -> str:
    """A guarded table as CSV."""
    import pandas as pd

    plain = guarded(pd.DataFrame(table))
    return str(plain.to_csv(index=False, lineterminator="\n", float_format="%.12g"))


def write_csv(table: "pd.DataFrame", path: PathLike) -> None:
    """Write `csv_text` as UTF-8."""
    write_text(csv_text(table), path)


def write_text(text: str, path: PathLike) -> None:
    """Write text as UTF-8, whole or not at all."""
    with whole_file(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")


def check_writable(folder: PathLike, names: Iterable[str] = ()) -> None:
    """Refuse a folder that cannot be written, before any long work and without creating it.

    On Windows, so is one in which a spreadsheet holds a file of one of these `names`.
    """
    target = Path(folder)
    for path in (target / name for name in names if os.name == "nt" and (target / name).is_file()):
        with _named_if_held(path):
            path.open("r+b").close()
    with _explained(target):
        nearest = next(path for path in (target, *target.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise NotADirectoryError(f"{nearest} is a file, not a folder")
        Path(tempfile.mkdtemp(prefix=".bayesepi-", dir=nearest)).rmdir()


@contextmanager
def whole_files(folder: PathLike) -> Iterator[Path]:
    """Yield a staging folder whose files move into `folder` only once all have been written."""
    target = Path(folder)
    with _explained(target):
        target.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".bayesepi-", dir=target))
        _staging_folders[staging] = False
        try:
            yield staging
            for draft in staging.iterdir():
                if (target / draft.name).is_dir():
                    raise IsADirectoryError(f"{draft.name} is a folder")
            _staging_folders[staging] = True
            _publish(staging)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            del _staging_folders[staging]


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a draft that replaces `path` only once it has been written."""
    with whole_files(Path(path).parent) as staging:
        yield staging / Path(path).name


def abandon_drafts() -> None:
    """Clear away whatever is being staged, as the process is about to end."""
    for staging, complete in list(_staging_folders.items()):
        if complete:
            # Some files may already have replaced the old ones, so move the rest too.
            with suppress(OSError, InputError):
                _publish(staging)
        shutil.rmtree(staging, ignore_errors=True)


def _publish(staging: Path) -> None:
    """Move the drafts in. If one cannot be, those before it give way to the old files again."""
    drafts, old = sorted(set(staging.glob("*")) - {staging / _OLD}), staging / _OLD
    old.mkdir(exist_ok=True)
    moved: list[Path] = []
    try:
        for draft in drafts:
            with _named_if_held(target := staging.parent / draft.name):
                if target.is_file() and draft != drafts[-1] and not (old / draft.name).exists():
                    try:
                        os.link(target, old / draft.name)
                    except OSError:
                        shutil.copy2(target, old / draft.name)
                draft.replace(target)
            moved.append(target)
    except (OSError, InputError):
        for target in moved:
            if (old / target.name).exists():
                (old / target.name).replace(target)
            else:
                target.unlink()
        raise


@contextmanager
def _named_if_held(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise InputError(
            f"{path} cannot be replaced, most likely because another program, such as Excel, has "
            "it open. Close it and run again, or choose another folder. No file was changed."
        ) from error


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. "
            "Choose a folder that you can write to."
        ) from error
