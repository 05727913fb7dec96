"""`reproduce`, which runs any of the papers and writes its tables, plots and report."""

import shutil
import warnings
from pathlib import Path

import pandas as pd

from bayesepi.errors import BayesepiWarning, check_known
from bayesepi.files import PathLike, check_writable, whole_files, write_csv
from bayesepi.output import style
from bayesepi.output.bands import Picture, Plate, draw_plate
from bayesepi.papers import fu2020, jiang2021, wang2021, yu2020, zeng2020
from bayesepi.papers.paper import account, alternatives, compare
from bayesepi.papers.steps import UNFINISHED, Steps
from bayesepi.progress import track
from bayesepi.seeds import settle_seed

PAPERS = {mod.PAPER.key: mod.PAPER for mod in (fu2020, zeng2020, wang2021, yu2020, jiang2021)}


def _figure_order(plate: Plate | Picture) -> tuple[bool, int]:
    """Return a sort key that puts plots in the paper's order, with the supplement's last."""
    number = plate.name.split("-")[1]
    return number.startswith("s"), int(number.removeprefix("s"))


def reproduce(
    paper: str, out: PathLike, *, quick: bool = False, seed: int = 1, progress: bool = False
) -> pd.DataFrame:
    """Compute a paper's published figures from its data, with the posterior beside them.

    Writes `comparison.csv`, `alternatives.csv`, NetCDF posteriors, figures as PNG and PDF, and
    `report.html` into the folder `out`, and returns the comparison. Run again, it reuses the steps
    that had finished.

    Parameters
    ----------
    paper
        "fu2020", "zeng2020", "wang2021", "yu2020" or "jiang2021".
    out
        The folder to write into.
    quick
        Take fewer draws and refits, and say so in every file.
    seed
        The seed of all random draws.
    progress
        Whether to show progress bars.

    Examples
    --------
    >>> comparison = be.reproduce("fu2020", "fu2020-report", quick=True)  # doctest: +SKIP
    """
    check_known("paper", [paper], PAPERS)
    check_writable(out)
    steps = Steps(Path(out), quick, settle_seed(seed), progress)
    with warnings.catch_warnings():
        # The report shows them.
        warnings.simplefilter("ignore", BayesepiWarning)
        outcome = PAPERS[paper].run(steps)
    comparison = compare(PAPERS[paper], outcome.findings, quick=quick)
    others = alternatives(PAPERS[paper], outcome.findings)
    with whole_files(out) as staging:
        write_csv(comparison, staging / "comparison.csv")
        write_csv(others, staging / "alternatives.csv")
        pictures = []
        for plate in track(
            sorted(outcome.plates, key=_figure_order), "Drawing figures", show=progress
        ):
            figure = draw_plate(plate, quick=quick)
            with style.styled():
                figure.savefig(staging / f"{plate.name}.png", dpi=300)
                figure.savefig(staging / f"{plate.name}.pdf", metadata={"CreationDate": None})
            pictures.append((plate, style.svg(figure)))
        style.write_page(
            "reproduction.html",
            staging / "report.html",
            paper=PAPERS[paper],
            steps=steps,
            sections=[account(comparison), *outcome.sections],
            pictures=pictures,
            comparison=comparison.merge(others, "left", ["item", "published"]).fillna(""),
            verdicts=comparison["verdict"].value_counts().to_dict(),
        )
        for name, file in steps.files.items():
            shutil.copyfile(file, staging / name)
    shutil.rmtree(Path(out, UNFINISHED), ignore_errors=True)
    return comparison
