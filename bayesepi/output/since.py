"""What has changed since an earlier run, in sentences and as a section of the report."""

from bayesepi.core.phrases import day
from bayesepi.core.sections import Grid, Passage, Section, Text
from bayesepi.errors import counted, listing
from bayesepi.evaluation.previous import Changes
from bayesepi.output.overview import Overview

_MOST_ROWS = 60


def sentences(changes: Changes, overview: Overview) -> list[str]:
    """Return sentences on the previous run's coverage of new counts, and how the forecast moved."""
    outlook = overview.outlook
    since = day(changes.earlier.last_date)
    regions = {
        name: change for name, change in changes.by_name.items() if name not in outlook.parts
    }
    if total := sum(change.outcomes for change in regions.values()):
        above = sum(change.above for change in regions.values())
        below = sum(change.below for change in regions.values())
        outside = f" {above:,} lay above and {below:,} below." if above or below else ""
        texts = [
            f"Since the previous run, from reports to {since}, {total - above - below:,} of "
            f"{counted(total, 'new figure')} fell inside its 95% intervals.{outside}"
        ]
    else:
        texts = [f"No complete figure has come since the previous run, from reports to {since}."]
    name = next((name for name in (outlook.whole, *outlook.regions) if name in changes.by_name), "")
    if name and changes.date is not None:
        change = changes.by_name[name]
        then, now = overview.figure(change.then), overview.figure(change.now)
        place = name if name in outlook.parts else overview.label(name)
        where = f" in {place}" if len(overview.fit.regions) > 1 else ""
        texts.append(
            f"The forecast{where} for {overview.period_to(changes.date)} was {then.median} "
            f"({then.interval}), and is now {now.median} ({now.interval})."
        )
    return texts + _other_changes(changes, overview)


def _other_changes(changes: Changes, overview: Overview) -> list[str]:
    """Return sentences on what else differs between the runs: revisions, the model, the regions."""
    fit, earlier = overview.fit, changes.earlier
    texts = []
    if not overview.lacks_totals and round(changes.revised):
        verb = "added" if changes.revised > 0 else "removed"
        texts.append(
            f"Revisions to the counts that it had seen have {verb} {abs(changes.revised):,.0f}."
        )
    if earlier.fit and earlier.fit.model.title != fit.model.title:
        texts.append(f"It used the {earlier.fit.model.title}, and this run the {fit.model.title}.")
    if added := [name for name in fit.regions if name not in earlier.regions]:
        texts.append(f"It had no forecast of {listing(added)}.")
    if dropped := sorted(earlier.regions - set(fit.regions)):
        texts.append(f"This run has no forecast of {listing(dropped)}.")
    return texts


def section(changes: Changes, overview: Overview) -> Section:
    """Return the report's section on the previous run: `sentences`, and a table by region.

    Sums come first, then the regions with most counts outside the earlier 95% intervals.
    """
    header = ["Region", "New figures", "In its 50%", "In its 95%", "Above", "Below"]
    if changes.date is not None:
        header += [f"Forecast of {day(changes.date)}, then", "And now"]

    def sort_key(name: str) -> tuple[bool, int, float]:
        change = changes.by_name[name]
        latest = overview.outlook.trends[name].latest
        return name not in overview.outlook.parts, -(change.above + change.below), -latest

    rows: list[list[Text]] = []
    for name in sorted(changes.by_name, key=sort_key)[:_MOST_ROWS]:
        change = changes.by_name[name]
        inside_95 = change.outcomes - change.above - change.below
        counts = map(
            str, (change.outcomes, change.inside_50, inside_95, change.above, change.below)
        )
        forecasts = [] if changes.date is None else map(overview.figure, (change.then, change.now))
        rows.append([overview.label(name), *counts, *forecasts])
    texts = sentences(changes, overview)
    passages: list[Passage] = [" ".join(texts), Grid(header, rows)]
    if len(changes.by_name) > _MOST_ROWS:
        passages.append(
            f"These are the {_MOST_ROWS} with the most figures outside, or the highest."
        )
    return Section("changes", "Since the previous run", passages)
