"""A cache on disk of a backtest's finished tasks, so that a stopped backtest can resume.

Each result is one .npz file, named by a hash of its task's description and of the software.
"""

import json
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from bayesepi.evaluation.task import BacktestTask, TaskResult
from bayesepi.files import PathLike, check_writable, whole_file
from bayesepi.seeds import settle_seed
from bayesepi.software import result_key


class Store:
    """A cache of backtest results. With no folder, it keeps nothing."""

    def __init__(self, folder: PathLike | None) -> None:
        self.folder = folder
        if folder is not None:
            check_writable(folder)

    def seed(self, given: int | None) -> int:
        """Return the given seed, or else one that is drawn once and kept for later runs."""
        if given is not None or self.folder is None:
            return settle_seed(given)
        path = Path(self.folder, "seed")
        with suppress(OSError, ValueError):
            return settle_seed(int(path.read_text(encoding="ascii")))
        drawn = settle_seed(None)
        with whole_file(path) as draft:
            draft.write_text(str(drawn), encoding="ascii")
        return drawn

    def _path(self, task: BacktestTask) -> Path | None:
        """The file for a task's result, or None with no folder or no description to hash."""
        if self.folder is None or (description := task.description) is None:
            return None
        return Path(self.folder, f"{result_key(description)}.npz")

    def get(self, task: BacktestTask) -> TaskResult | None:
        """Read a task's result. Return None if it was not kept, or its file is damaged."""
        if (path := self._path(task)) is None:
            return None
        try:
            with np.load(path, allow_pickle=False) as kept:
                return TaskResult(values=kept["values"], **json.loads(str(kept["rest"])))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            return None

    def put(self, task: BacktestTask, result: TaskResult) -> None:
        """Keep a task's result, unless it is a failure that may not happen again."""
        if (path := self._path(task)) is not None and result.settled:
            fields = result._asdict()
            values = fields.pop("values")
            with whole_file(path) as draft:
                np.savez_compressed(draft, values=values, rest=json.dumps(fields))
