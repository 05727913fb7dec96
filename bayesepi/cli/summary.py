"""A forecast as a short table on the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesepi.cli import terminal
from bayesepi.core import phrases
from bayesepi.errors import listing
from bayesepi.output import wording
from bayesepi.output.chart_data import Charts
from bayesepi.output.overview import CHANCE, OVER, RT, RT_ABOVE_1, Overview
from bayesepi.output.report import trust

_ROWS_SHOWN = 12


def show(charts: Charts) -> None:
    """Print the headline, the table's first rows, the model, and how far to trust it."""
    overview, fit = charts.overview, charts.overview.fit
    terminal.say("\n".join([*charts.headline, phrases.RULE, ""]))
    _show_rows(overview)
    others = f" fitted with {listing(fit.signals[1:])}" if len(fit.signals) > 1 else ""
    seeds = wording.seeds(fit, overview.outlook.tables[0])
    terminal.say(f"\n{fit.signal}: {fit.model.title}{others}, {seeds}")
    if fit.model.reason:
        terminal.say(fit.model.reason)
    terminal.say("\n".join([*overview.basis_of_rt, *trust(charts)]))


def _show_rows(overview: Overview) -> None:
    """Print the first rows: the latest value, the next forecast, and a few other medians."""
    latest, ahead, *others = overview.rows[0].cells
    others = [name for name in others if name in (CHANCE, RT, RT_ABOVE_1, OVER) or "above" in name]
    rows = []
    for row in overview.rows[:_ROWS_SHOWN]:
        shown = [row.cells[name].shown for name in (latest, ahead, *others)]
        medians = [cell if isinstance(cell, str) else cell.median for cell in shown]
        rows.append([row.label, *medians[:2], getattr(shown[1], "interval", ""), *medians[2:]])
    terminal.table(["Region", latest, ahead, "95% interval", *others], rows)
    if (left := len(overview.rows) - _ROWS_SHOWN) > 0:
        terminal.say(f"… and {left} more of the {len(overview.fit.regions)} {overview.unit}s.")


def show_nowcast(rows: Sequence[Mapping[str, Any]]) -> None:
    """Print the first rows of a nowcast report's table, which have the highest latest counts."""
    terminal.table(
        ("Region", "Signal", "Date", "So far", "Finally", "95% interval", "Mean delay, days"),
        [
            (
                *map(row.__getitem__, ("region", "signal", "date")),
                f"{row['reported']:,.0f}",
                *_median_and_interval(row["final"]),
                row["delay"].median,
            )
            for row in rows[:_ROWS_SHOWN]
        ],
    )


def _median_and_interval(figure: phrases.Figure) -> tuple[str, str]:
    return figure.median, figure.interval
