"""`bayesepi alerts`: say whether the latest counts are unusually high."""

from pathlib import Path
from typing import Annotated

import typer

from bayesepi.cli import config as configs
from bayesepi.cli import flags, terminal
from bayesepi.counts.options import ReadOptions
from bayesepi.errors import about, listing

_PERIODS = "How many of the latest days, weeks or months to judge. By default 1."
_FALSE_ALERTS = "The probability, at most, that a usual count raises an alert. By default 0.01."
_FALSE_SHARE = (
    "With many regions, the share of a date's alerts that may be false. By default 0.1; 1 sets no "
    "limit."
)
_ROWS_SHOWN = 12


@flags.reads_counts
def alerts(
    ctx: typer.Context,
    source: flags.Source,
    out: flags.Out,
    options: ReadOptions,
    periods: Annotated[int | None, flags.option("N", _PERIODS)] = None,
    false_alerts: Annotated[float | None, flags.option("P", _FALSE_ALERTS)] = None,
    false_share: Annotated[float | None, flags.option("P", _FALSE_SHARE)] = None,
    seed: flags.Seed = None,
    config: configs.Config = None,
) -> None:
    """Say whether the latest counts are unusually high: alerts.csv and report.html.

    Each is judged by the counts before it, allowing for trend, season and late reports.
    """
    from bayesepi.api.alerting import signals_to_judge
    from bayesepi.counts.datasets import open_source
    from bayesepi.counts.quality import without_forecasts
    from bayesepi.files import check_writable
    from bayesepi.output.alerts import HEADER, headline, ranked_rows
    from bayesepi.output.folder import write_alerts
    from bayesepi.results.alerts import Rule, judge
    from bayesepi.seeds import settle_seed

    rule = Rule(
        Rule.periods if periods is None else periods,
        Rule.false_alerts if false_alerts is None else false_alerts,
        Rule.false_share if false_share is None else false_share,
    )
    check_writable(out, ("alerts.csv", "report.html"), source)
    configs.tell_of_dates(ctx)
    counts, record = open_source(source, options)
    record.notices = without_forecasts(record.notices) + configs.changes(ctx, record.used)
    terminal.tell("Note", record.notices)
    with terminal.telling(), about(listing(source)):
        judged = judge(signals_to_judge(counts, options.signal), rule, settle_seed(seed))
    write_alerts(judged, out, record.notices, configs.text_of(ctx, judged.seed, record.used))
    terminal.tell("Warning", judged.notices)
    terminal.say("\n".join([*headline(judged), ""]))
    terminal.table(HEADER, ranked_rows(judged, _ROWS_SHOWN))
    terminal.say(f"Seed {judged.seed}. Report: {Path(out) / 'report.html'}")
