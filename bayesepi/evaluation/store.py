"""Finished tasks on disk, each under a hash of everything that it depends on."""

import json
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from bayesepi.evaluation.task import BacktestTask, Forecasted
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
        """The user's seed; or else one that is drawn once and kept, so that the work resumes."""
        if given is not None or self.folder is None:
            return settle_seed(given)
        path = Path(self.folder, "seed")
        with suppress(OSError, ValueError):
            return settle_seed(int(path.read_text(encoding="ascii")))
        with whole_file(path) as draft:
            draft.write_text(str(drawn := settle_seed(None)), encoding="ascii")
        return drawn

    def _path(self, task: BacktestTask) -> Path | None:
        if self.folder is None or (description := task.description) is None:
            return None
        return Path(self.folder, f"{result_key(description)}.npz")

    def get(self, task: BacktestTask) -> Forecasted | None:
        """The task's result, if it was kept and is whole."""
        if (path := self._path(task)) is None:
            return None
        try:
            with np.load(path, allow_pickle=False) as kept:
                return Forecasted(values=kept["values"], **json.loads(str(kept["rest"])))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            return None

    def put(self, task: BacktestTask, result: Forecasted) -> None:
        """Keep a result, unless its failure may be temporary."""
        if (path := self._path(task)) is not None and result.settled:
            rest = result._asdict()
            with whole_file(path) as draft:
                np.savez_compressed(draft, values=rest.pop("values"), rest=json.dumps(rest))
