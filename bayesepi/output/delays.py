"""The sentences, chart and report of a delay distribution that was fitted to a line list.

The fit allows for interval censoring (dates are whole days, or windows of exposure) and for right
truncation (recent cases with long delays are not yet in the list).
"""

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
_NOTABLE_CORRECTION = 0.02
# Two curves that differ by less than this share of all cases would be drawn on top of each other.
_VISIBLE_SHARE = 0.002


def _summaries(delay_fit: DelayFit) -> dict[str, phrases.Figure]:
    """Return the formatted median and 95% interval of each quantity, such as the mean."""
    return {
        str(name): phrases.Figure(*map(phrases.significant, levels))
        for name, levels in delay_fit.table().iterrows()
    }


def rows(delay_fit: DelayFit) -> list[tuple[str, str, str]]:
    """Return the rows of the table under `HEADER`, one for each summary of the delay."""
    return [
        (_LABELS[name], figure.median, figure.interval)
        for name, figure in _summaries(delay_fit).items()
    ]


def _families_sentence(probabilities: dict[str, float]) -> str:
    """Return a sentence on the distributions fitted, with their posterior probabilities."""
    ranked = sorted(probabilities, key=probabilities.__getitem__, reverse=True)
    names = [name.replace("weibull", "Weibull") for name in ranked]
    if len(ranked) == 1:
        return f"It is taken to be {names[0]}."
    weighted = [
        f"{name} {phrases.chance(probabilities[family])}"
        for name, family in zip(names, ranked, strict=True)
    ]
    return f"The figures weigh three distributions by their probabilities: {', '.join(weighted)}."


def headline(delay_fit: DelayFit) -> list[str]:
    """Return sentences on the estimate, the effect of truncation, and the flag to give it to."""
    figures, attrs = _summaries(delay_fit), delay_fit.posterior.attrs
    mean, sd = figures["mean"], figures["sd"]
    sentences = [
        f"From {attrs['pairs']:,} pairs of dates, the {attrs['delay']} has a mean of about "
        f"{mean.median} days (95% interval {mean.interval}), and a standard deviation of about "
        f"{sd.median} ({sd.interval}).",
        _families_sentence(delay_fit.draws.probabilities),
    ]
    is_corrected = np.median(delay_fit.draws.mean) > (1 + _NOTABLE_CORRECTION) * attrs["naive_mean"]
    if is_corrected and delay_fit.asked.truncated:
        sentences[0] += (
            f" The plain mean is {phrases.significant(attrs['naive_mean'])} days, which is too "
            f"short where long delays had not ended by {phrases.day(attrs['as_of'])}."
        )
    if len(delay_fit.asked.start) > 1:
        return sentences
    ranges = ",".join(f"{figure.low}..{figure.high}".replace(",", "") for figure in (mean, sd))
    use = f"as --generation-interval {ranges}"
    if not delay_fit.asked.infector:
        use = f"as {ranges} to --reporting-delay, --death-delay or a --stream, whichever it is"
    return [*sentences, f"To forecast with it and its uncertainty, give it {use}."]


def _chart(axes: Axes, delay_fit: DelayFit) -> None:
    """Draw the histogram of observed delays, and the fit's expected counts of each delay.

    With F_i(x) the probability that case i's second event comes within x days of the start of its
    first event's window, and T_i its truncation time, the cases expected with delay d are

        without truncation:  Σ_i pmf_i[d],  where pmf_i[d] = F_i(d + 1) − F_i(d)
        with truncation:     Σ_i pmf_i[d] 1[d < T_i] / F_i(T_i)

    Both have shape (draw, delay). The first is drawn only if it differs visibly from the second.
    """
    pairs, draws = delay_fit.pairs, delay_fit.draws
    days = np.arange(int(max(pairs.delay.max(), np.median(delay_fit.posterior["quantile_95"]))) + 3)
    # Without truncation, every case is followed far beyond the last delay that is drawn.
    follow_up = (
        np.full(pairs.delay.size, days.size * 100) if pairs.observed is None else pairs.observed
    )
    # Cases with the same window and truncation time share a pmf, which is computed once.
    (windows, ends), cases = np.unique([pairs.window, follow_up], axis=1, return_counts=True)
    edges = np.arange(days.size + 1)
    truncated, untruncated = [], []
    parameter_draws = list(zip(draws.family, draws.mean, draws.sd, strict=True))
    for family, mean, sd in parameter_draws[:_DRAWS_CHARTED]:
        mean_and_cv = np.array([mean]), np.array([sd / mean])
        x, window = (grid.ravel() for grid in np.meshgrid(edges, windows))
        cdf = intervals.censored_cdf(family, x, window, *mean_and_cv).reshape(windows.size, -1)
        pmf = np.diff(cdf)
        cdf_at_truncation = intervals.censored_cdf(family, ends, windows, *mean_and_cv).clip(1e-300)
        untruncated.append(cases @ pmf)
        truncated.append(cases / cdf_at_truncation @ (pmf * (days < ends[:, None])))
    axes.bar(
        days, np.bincount(pairs.delay, minlength=days.size), 0.9, color="#b9c2ce", label="Seen"
    )
    low, high = np.quantile(truncated, [0.025, 0.975], axis=0)
    style.shade(axes, days, low, high, 0.25)
    fitted, corrected = np.median(truncated, axis=0), np.median(untruncated, axis=0)
    axes.plot(days, fitted, color=style.FORECAST, label="Fitted")
    if not np.allclose(fitted, corrected, atol=_VISIBLE_SHARE * cases.sum()):
        axes.plot(days, corrected, "--", color=style.ESTIMATE, label="Without truncation")
    since = "the first day of exposure" if (pairs.window > 1).any() else "the first date"
    axes.set_title(f"Cases, by whole days since {since}")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend()


def write_delay_report(delay_fit: DelayFit, path: PathLike) -> Path:
    """Write the HTML report of a fitted delay, and return its path."""
    return style.write_page(
        "delay.html",
        path,
        attrs=delay_fit.posterior.attrs,
        truncated=delay_fit.asked.truncated,
        headline=headline(delay_fit),
        header=HEADER,
        rows=rows(delay_fit),
        chart=style.small_chart(partial(_chart, delay_fit=delay_fit), width=6.5),
        notices=delay_fit.notices,
        cautions=delay_fit.cautions,
        priors=[phrases.prior_range(prior) for prior in (intervals.MEAN_PRIOR, intervals.CV_PRIOR)],
    )
