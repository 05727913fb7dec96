"""Figures of a model against its reports, and of its prior against its posterior."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.counts.dataset import choose_signal
from bayesepi.errors import InputError
from bayesepi.evaluation.calibration import Calibration
from bayesepi.output import fans, style
from bayesepi.probability.priors import Prior
from bayesepi.results.checks import Replicates, replicates
from bayesepi.results.fit import Fit
from bayesepi.results.prior import prior_members

_LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
_PIT_BINS, _PRIOR_DRAWS = 10, 200


def largest_region(fit: Fit) -> str:
    """The region with the most counts."""
    return max(fit.regions, key=lambda region: fit.series[region].total)


def _series(fit: Fit, region: str | None, signal: str | None) -> tuple[str, str]:
    (name,) = fans.chosen_regions(fit, region or largest_region(fit))
    return name, choose_signal(fit.counts[fit.signals], signal or fit.signal)


def checks(fit: Fit, region: str | None = None, *, signal: str | None = None) -> Figure:
    """One region's reports among their replicates, and their randomised PIT.

    The PIT's histogram is flat if the model is right, U-shaped if its intervals are too narrow, and
    humped if they are too wide. By default the region is the largest.
    """
    region, signal = _series(fit, region, signal)
    with style.styled():
        figure, (left, right) = fans.panel_grid(2, width=9)
        replicates_chart(left, fit, region, signal)
        pit_chart(right, fit, region, signal)
        style.legend_below(figure, *left.get_legend_handles_labels())
    return figure


def _among(axes: Axes, fit: Fit, region: str, signal: str, found: Replicates, title: str) -> float:
    """Draw reports over the bands of their replicates, and return the highest thing drawn."""
    seen, series = found.seen, fit.series_by_signal[signal][region]
    axes.set_title(f"{style.shortened(region, 22)}: {title}")
    if not found.drawn.size:
        return 1.0
    dates, rates = series.dates(seen.days), seen.figures / seen.periods
    bands = quantiles(found.drawn.T / seen.periods, _LEVELS)
    fans.draw_bands(axes, xr.DataArray(bands, {"quantile": _LEVELS, "date": dates}), "Median")
    fans.draw_dots(axes, dates, rates)
    axes.margins(x=0.02)
    return float(max(bands.max(), rates.max(), 1))


def replicates_chart(axes: Axes, fit: Fit, region: str, signal: str) -> None:
    """Draw the posterior predictive check of one series."""
    own = fit.representative
    found = replicates(own.member_draws, region, signal, own.seed)
    highest = _among(axes, own, region, signal, found, f"{style.shortened(signal, 16)} and the fit")
    axes.set_ylim(0, 1.06 * min(highest, 3 * found.seen.figures.max(initial=1)))
    style.count_axes(axes, 5)


def _uniform_chart(axes: Axes, counts: np.ndarray) -> None:
    """Bars that should be level, and the range that holds 99% of such bars."""
    low, high = stats.binom(counts.sum(), 1 / counts.size).interval(0.99)
    axes.axhspan(low, high, color=style.LATER, alpha=0.18, lw=0, label="99% of level bars")
    edges = np.arange(counts.size) / counts.size
    axes.bar(
        edges, counts, 1 / counts.size, align="edge", color=style.FORECAST, ec="white", zorder=2
    )
    axes.set_xlim(0, 1)


def pit_chart(axes: Axes, fit: Fit, region: str, signal: str) -> None:
    """Draw the histogram of one series' randomised PIT."""
    pit = fit.checked["pit"].sel(region=region, signal=signal).dropna("date")
    _uniform_chart(axes, np.histogram(pit, _PIT_BINS, (0, 1))[0])
    axes.set_title("Reports by their place among replicates (PIT)")


def prior_predictive(fit: Fit, region: str | None = None, *, signal: str | None = None) -> Figure:
    """One region's reports among those that the priors alone would make, on a log scale."""
    region, signal = _series(fit, region, signal)
    with style.styled():
        figure, (axes,) = fans.panel_grid(1)
        prior_chart(axes, fit, region, signal)
        style.legend_below(figure, *axes.get_legend_handles_labels())
    return figure


def prior_chart(axes: Axes, fit: Fit, region: str, signal: str) -> None:
    """Draw the prior predictive check of one series."""
    own = fit.representative
    alone = own.model.regions_apart and own.series[region].count.any()
    counts = own.counts.sel(region=[region]) if alone else own.counts
    found = replicates(
        prior_members(own.model, counts, own.seed, _PRIOR_DRAWS)[1], region, signal, 0
    )
    highest = _among(
        axes, own, region, signal, found, f"{style.shortened(signal, 16)} and the priors"
    )
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(0, 2 * highest)
    powers = 10.0 ** np.arange(0, np.log10(highest) + 0.3, 1 + np.log10(highest) // 6)
    axes.set_yticks([0, *powers], ["0", *(f"{p:,.0f}" if p < 1e5 else f"{p:.0e}" for p in powers)])
    style.date_axis(axes, 5)


def prior_posterior(fit: Fit, region: str | None = None) -> Figure:
    """Each parameter's prior and posterior in one region. An ensemble shows its heaviest member."""
    region, _ = _series(fit, region, None)
    own = fit.heaviest
    (priors,) = own.priors(region)
    if not priors:
        raise InputError(f"The {own.model.title} has no priors to draw.")
    posterior = own.posterior.sel(region=region)
    with style.styled():
        # A longer row could not be read on a phone.
        columns = 2 if len(priors) <= 4 else 3
        figure, panels = fans.panel_grid(len(priors), columns=columns, width=2.5 * columns)
        for axes, (name, prior) in zip(panels, priors.items(), strict=True):
            _densities(axes, flat_draws(posterior[name]), prior)
            axes.set_title(name)
        style.legend_below(figure, *panels[0].get_legend_handles_labels())
    return figure


def _densities(axes: Axes, draws: np.ndarray, prior: Prior) -> None:
    """Both with the same height, or a sharp posterior would flatten its prior."""
    logged = prior.family == "LogNormal"
    ends = np.r_[prior.distribution.interval(0.99), np.quantile(draws, [0.002, 0.998])]
    space = np.geomspace if logged else np.linspace
    edges = space(ends.min(), ends.max(), 81)
    before, after = np.diff(prior.distribution.cdf(edges)), np.histogram(draws, edges)[0]
    axes.stairs(after / after.max(), edges, fill=True, color=style.FORECAST, label="Posterior")
    axes.plot(
        (edges[1:] + edges[:-1]) / 2, before / before.max(), color=style.ESTIMATE, label="Prior"
    )
    axes.set(xscale="log" if logged else "linear", yticks=[], ylim=(0, 1.05))
    axes.spines["left"].set_visible(False)
    ticks = [float(f"{own:.2g}") for own in space(edges[8], edges[-9], 3)]
    axes.set_xticks(
        ticks, [f"{own:,.0f}" if 100 <= abs(own) < 1e7 else f"{own:.2g}" for own in ticks]
    )
    axes.minorticks_off()


def ranks(calibration: Calibration) -> Figure:
    """The ranks of the true values. Level bars pass; a U is a posterior that is too narrow."""
    table, histogram = calibration.summary(), calibration.histogram
    with style.styled():
        figure, panels = fans.panel_grid(len(table), width=max(2.6 * min(len(table), 4), 5))
        for axes, (name, row) in zip(panels, table.iterrows(), strict=True):
            _uniform_chart(axes, histogram.sel(parameter=name).values)
            colour = style.REPORTED if row["passed"] else style.ESTIMATE
            axes.set_title(f"{name}, p = {row['p_value']:.2g}", color=colour)
        figure.supxlabel(
            "Rank of the true value among the draws. 99% of level bars end in the grey."
        )
    return figure
