"""`bayesepi delay`: estimate a delay distribution from the pairs of dates in a line list."""

from pathlib import Path
from typing import Annotated

import typer

from bayesepi.cli import config as configs
from bayesepi.cli import flags, terminal
from bayesepi.counts.options import ReadOptions
from bayesepi.errors import InputError

_SOURCE = "A file with a row for each case."
_FROM = "The first date's column. Give it twice for the first and last days of exposure."
_TO = "The second date's column."
_INFECTOR = "The column that names each case's infector, for the serial interval."
_CASE = "The column that has those names. By default, the values show which."
_FAMILY = "gamma, log-normal or weibull. By default all three, by their probabilities."
_COMPLETE = "Every case was followed until its second date, so none is truncated."
_AS_OF = "The date to which the list is complete. By default its last."
_WHERE = "Use only the rows that have this text in a column. Repeat it for several."


def delay(
    ctx: typer.Context,
    source: Annotated[str, typer.Argument(metavar="LINE_LIST", help=_SOURCE)],
    start: Annotated[list[str], typer.Option("--from", metavar="COLUMN", help=_FROM)],
    end: Annotated[str | None, typer.Option("--to", metavar="COLUMN", help=_TO)] = None,
    infector: Annotated[str | None, flags.option("COLUMN", _INFECTOR)] = None,
    case: Annotated[str | None, flags.option("COLUMN", _CASE)] = None,
    out: Annotated[str | None, flags.option("DIR", "A folder for the tables and report.")] = None,
    family: Annotated[str | None, flags.option("NAME", _FAMILY)] = None,
    as_of: Annotated[str | None, flags.option("DATE", _AS_OF)] = None,
    complete: Annotated[bool, typer.Option("--complete", help=_COMPLETE)] = False,
    where: Annotated[list[str] | None, flags.option("COLUMN=TEXT", _WHERE)] = None,
    date_order: Annotated[str | None, flags.option("ORDER", "dmy, mdy or ymd.")] = None,
    sheet: Annotated[str | None, flags.option("NAME", "The workbook's sheet.")] = None,
    encoding: Annotated[str | None, flags.option("NAME", "Such as cp1252.")] = None,
    seed: flags.Seed = None,
    config: configs.Config = None,
) -> None:
    """Estimate a delay, serial interval or incubation period from a line list.

    It allows for whole days, and for the long delays of recent cases that are not yet seen.
    """
    from bayesepi.counts.line_lists import DelayColumns
    from bayesepi.files import check_writable
    from bayesepi.inference.sampling import Sampling
    from bayesepi.output.delays import HEADER, headline, rows
    from bayesepi.output.folder import write_delay
    from bayesepi.results.delay_fit import fitted

    if complete and as_of:
        raise InputError("--complete says that no delay is cut short, so it takes no --as-of.")
    if out is not None:
        check_writable(out, ("delay.csv", "families.csv", "report.html"), [source])
    configs.tell_of_dates(ctx)
    options = ReadOptions(
        as_of=as_of, where=where or (), date_order=date_order, sheet=sheet, encoding=encoding
    )
    asked = DelayColumns(tuple(start), end, infector, case, truncated=not complete)
    delay_fit = fitted(source, asked, options, family, seed, Sampling())
    terminal.tell("Note", delay_fit.notices)
    terminal.tell("Warning", delay_fit.cautions)
    seed = delay_fit.posterior.attrs["seed"]
    if out is not None:
        write_delay(delay_fit, out, configs.text_of(ctx, seed))
    terminal.say("\n".join([*headline(delay_fit), ""]))
    terminal.table(HEADER, rows(delay_fit))
    terminal.say(f"Seed {seed}." + (f" Report: {Path(out) / 'report.html'}" if out else ""))
