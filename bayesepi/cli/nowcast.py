"""`bayesepi nowcast`: estimate what the latest counts will be once late reports are in."""

from pathlib import Path

import typer

from bayesepi.cli import config as configs
from bayesepi.cli import flags, terminal
from bayesepi.counts.options import ReadOptions
from bayesepi.errors import about, listing


@flags.reads_counts
def nowcast(
    ctx: typer.Context,
    source: flags.Source,
    out: flags.Out,
    options: ReadOptions,
    seed: flags.Seed = None,
    draws: flags.Draws = None,
    config: configs.Config = None,
) -> None:
    """Estimate what the latest counts will finally be: nowcast.csv, delay.csv and report.html.

    SOURCE is a versioned table, a reporting triangle, or a line list with report dates. For any
    other, give --late-by.
    """
    from bayesepi.api.nowcasting import trend_fits
    from bayesepi.cli import summary
    from bayesepi.counts.datasets import open_source
    from bayesepi.files import check_writable
    from bayesepi.output.folder import write_nowcast

    check_writable(out, ("nowcast.csv", "delay.csv"), source)
    configs.tell_of_dates(ctx)
    counts, record = open_source(source, options)
    record.notices += configs.changes(ctx, record.used)
    terminal.tell("Note", record.notices)
    with terminal.telling(), about(listing(source)):
        fits = trend_fits(counts, seed, draws)
    rows = write_nowcast(fits, out, record.notices, configs.text_of(ctx, fits[0].seed, record.used))
    terminal.tell("Warning", [caution for fit in fits for caution in fit.warnings])
    summary.show_nowcast(rows)
    terminal.say(f"Seed {fits[0].seed}. Report: {Path(out) / 'report.html'}")
