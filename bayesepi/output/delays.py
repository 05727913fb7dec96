"""The sentences, chart and report of a fitted delay."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from bayesepi.core import intervals, phrases
from bayesepi.files import PathLike
from bayesepi.output import style
from bayesepi.results.delay_fit import DelayFit

HEADER = ("Quantity", "Days", "95% interval")
_LABELS = {
    "mean": "Mean",
    "sd": "Standard deviation",
    "median": "Median",
    "quantile_95": "95% end by",
}
_DRAWS_CHARTED = 200
# A correction for truncation is worth a mention from this share of the mean.
_NOTABLE = 0.02


def _figures(found: DelayFit) -> dict[str, phrases.Figure]:
    return {
        str(name): phrases.Figure(*map(phrases.significant, levels))
        for name, levels in found.table().iterrows()
    }


def rows(found: DelayFit) -> list[tuple[str, str, str]]:
    """The cells under `HEADER`."""
    return [(_LABELS[k], one.median, one.interval) for k, one in _figures(found).items()]


def _on_families(probabilities: dict[str, float]) -> str:
    ranked = sorted(probabilities, key=probabilities.__getitem__, reverse=True)
    names = [name.replace("weibull", "Weibull") for name in ranked]
    if len(ranked) == 1:
        return f"It is taken to be {names[0]}."
    each = [
        f"{name} {phrases.chance(probabilities[k])}" for name, k in zip(names, ranked, strict=True)
    ]
    return f"The figures weigh three distributions by their probabilities: {', '.join(each)}."


def headline(found: DelayFit) -> list[str]:
    """The estimate, what the corrections did, and how to give it to a model."""
    figures, attrs = _figures(found), found.posterior.attrs
    mean, sd = figures["mean"], figures["sd"]
    said = [
        f"From {attrs['pairs']:,} pairs of dates, the {attrs['delay']} has a mean of about "
        f"{mean.median} days (95% interval {mean.interval}), and a standard deviation of about "
        f"{sd.median} ({sd.interval}).",
        _on_families(found.draws.probabilities),
    ]
    is_corrected = np.median(found.draws.mean) > (1 + _NOTABLE) * attrs["naive_mean"]
    if is_corrected and found.asked.truncated:
        said[0] += (
            f" The plain mean is {phrases.significant(attrs['naive_mean'])} days, which is too "
            f"short where long delays had not ended by {phrases.day(attrs['as_of'])}."
        )
    if len(found.asked.start) > 1:
        return said
    ranges = ",".join(f"{one.low}..{one.high}".replace(",", "") for one in (mean, sd))
    use = f"as --generation-interval {ranges}"
    if not found.asked.infector:
        use = f"as {ranges} to --reporting-delay, --death-delay or a --stream, whichever it is"
    return [*said, f"To forecast with it and its uncertainty, give it {use}."]


def _chart(axes: Axes, found: DelayFit) -> None:
    """The delays seen, and those that the fit expects with and without truncation."""
    pairs, draws = found.pairs, found.draws
    days = np.arange(int(max(pairs.delay.max(), np.median(found.posterior["quantile_95"]))) + 3)
    observed = (
        np.full(pairs.delay.size, days.size * 100) if pairs.observed is None else pairs.observed
    )
    (windows, ends), times = np.unique([pairs.window, observed], axis=1, return_counts=True)
    edges = np.arange(days.size + 1)
    seen, whole = [], []
    for family, mean, sd in list(zip(draws.family, draws.mean, draws.sd, strict=True))[
        :_DRAWS_CHARTED
    ]:
        given = np.array([mean]), np.array([sd / mean])
        x, window = (one.ravel() for one in np.meshgrid(edges, windows))
        pmf = np.diff(intervals.seen_by(family, x, window, *given).reshape(windows.size, -1))
        in_time = intervals.seen_by(family, ends, windows, *given).clip(1e-300)
        whole.append(times @ pmf)
        seen.append(times / in_time @ (pmf * (days < ends[:, None])))
    axes.bar(
        days, np.bincount(pairs.delay, minlength=days.size), 0.9, color="#b9c2ce", label="Seen"
    )
    low, high = np.quantile(seen, [0.025, 0.975], axis=0)
    style.shade(axes, days, low, high, 0.25)
    axes.plot(days, np.median(seen, axis=0), color=style.FORECAST, label="Fitted")
    if not np.allclose(np.median(seen, axis=0), np.median(whole, axis=0), atol=0.002 * times.sum()):
        axes.plot(
            days, np.median(whole, axis=0), "--", color=style.ESTIMATE, label="Without truncation"
        )
    since = "the first day of exposure" if (pairs.window > 1).any() else "the first date"
    axes.set_title(f"Cases, by whole days since {since}")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend()


def write_delay_report(found: DelayFit, path: PathLike) -> Path:
    """One page."""
    return style.write_page(
        "delay.html",
        path,
        attrs=found.posterior.attrs,
        truncated=found.asked.truncated,
        headline=headline(found),
        header=HEADER,
        rows=rows(found),
        chart=style.small_chart(partial(_chart, found=found), width=6.5),
        notices=found.notices,
        cautions=found.cautions,
        priors=[phrases.prior_range(one) for one in (intervals.MEAN_PRIOR, intervals.CV_PRIOR)],
    )
