"""Figures that check a model: predictive checks, priors against posteriors, and calibration.

A replicate is a draw of the reports from the posterior (or prior) predictive distribution. The PIT
(probability integral transform) of a report is the predictive cdf at its value, randomised for
counts so that it is uniform if the model is right.
"""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.counts.dataset import choose_signal, is_count
from bayesepi.errors import InputError
from bayesepi.evaluation.calibration import Calibration
from bayesepi.output import fans, style
from bayesepi.probability.priors import Prior
from bayesepi.results.checks import Replicates, replicates
from bayesepi.results.fit import Fit

_LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
_PIT_BINS = 10
_PRIOR_DRAWS = 200


def largest_region(fit: Fit) -> str:
    """The region with the most counts."""
    return max(fit.regions, key=lambda region: fit.series[region].total)


def _chosen_series(fit: Fit, region: str | None, signal: str | None) -> tuple[str, str]:
    """Return the checked region and signal. The defaults are the largest and the main one."""
    (name,) = fans.chosen_regions(fit, region or largest_region(fit))
    return name, choose_signal(fit.counts[fit.signals], signal or fit.signal)


def checks(fit: Fit, region: str | None = None, *, signal: str | None = None) -> Figure:
    """One region's reports among their replicates, and their randomised PIT.

    The PIT's histogram is flat if the model is right, U-shaped if its intervals are too narrow, and
    humped if they are too wide.

    Parameters
    ----------
    fit, region, signal
        A fit, and one of its series. By default, the largest region and the main signal.

    Examples
    --------
    >>> figure = be.plot.checks(fit, "Henan")
    """
    region, signal = _chosen_series(fit, region, signal)
    with style.panel_grid(2, width=9) as (figure, (left, right)):
        replicates_chart(left, fit, region, signal)
        pit_chart(right, fit, region, signal)
    return figure


def _least_axis_top(fit: Fit, signal: str) -> float:
    """Return the lowest top for an axis: 1, or less for small shares and concentrations."""
    values = fit.counts[signal]
    return 1.0 if is_count(values) else min(float(values.max()) / 10, 1.0) or 1.0


def _draw_with_replicates(
    axes: Axes, fit: Fit, region: str, signal: str, check: Replicates, source: str
) -> float:
    """Draw reports over the bands of their replicates, and return the highest value drawn.

    A report that covers several periods is drawn as its mean. `source` ends the title.
    """
    observed, series = check.observations, fit.series_by_signal[signal][region]
    axes.set_title(f"{style.shortened(region, 22)}: {style.shortened(signal, 16)} and {source}")
    if not check.replicated.size:
        return 1.0
    dates, per_period = series.dates(observed.days), observed.observed / observed.periods
    bands = quantiles(check.replicated.T / observed.periods, _LEVELS)
    fans.draw_bands(axes, xr.DataArray(bands, {"quantile": _LEVELS, "date": dates}), "Median")
    fans.draw_dots(axes, dates, per_period)
    axes.margins(x=0.02)
    return float(max(bands.max(), per_period.max(), _least_axis_top(fit, signal)))


def replicates_chart(axes: Axes, fit: Fit, region: str, signal: str) -> None:
    """Draw the posterior predictive check of one series."""
    check = replicates(fit.predictor, region, signal, fit.seed)
    highest = _draw_with_replicates(axes, fit, region, signal, check, "the fit")
    axes.set_ylim(
        0,
        1.06
        * min(highest, 3 * check.observations.observed.max(initial=_least_axis_top(fit, signal))),
    )
    style.count_axes(axes, 5)


def _uniform_chart(axes: Axes, counts: np.ndarray) -> None:
    """Draw a histogram that should be uniform, over the central 99% of Binomial(n, 1 / bins)."""
    low, high = stats.binom(counts.sum(), 1 / counts.size).interval(0.99)
    axes.axhspan(low, high, color=style.LATER, alpha=0.18, lw=0, label="99% of level bars")
    edges, width = np.arange(counts.size) / counts.size, 1 / counts.size
    axes.bar(edges, counts, width, align="edge", color=style.FORECAST, ec="white", zorder=2)
    axes.set_xlim(0, 1)


def pit_chart(axes: Axes, fit: Fit, region: str, signal: str) -> None:
    """Draw the histogram of one series' randomised PIT."""
    pit = fit.checked["pit"].sel(region=region, signal=signal).dropna("date")
    _uniform_chart(axes, np.histogram(pit, _PIT_BINS, (0, 1))[0])
    axes.set_title("Reports by their place among replicates (PIT)")


def prior_predictive(fit: Fit, region: str | None = None, *, signal: str | None = None) -> Figure:
    """One region's reports among those that the priors alone would make, on a log scale.

    Parameters
    ----------
    fit, region, signal
        A fit, and one of its series. By default, the largest region and the main signal.

    Examples
    --------
    >>> figure = be.plot.prior_predictive(fit)
    """
    region, signal = _chosen_series(fit, region, signal)
    with style.panel_grid(1) as (figure, (axes,)):
        prior_chart(axes, fit, region, signal)
    return figure


def prior_chart(axes: Axes, fit: Fit, region: str, signal: str) -> None:
    """Draw the prior predictive check of one series."""
    single = fit.heaviest if fit.predictor.combined else fit
    alone = single.model.regions_apart and single.series[region].count.any()
    counts = single.counts.sel(region=[region]) if alone else single.counts
    predictor = single.model.prior_predictor(counts, _PRIOR_DRAWS, single.seed)[1]
    highest = _draw_with_replicates(
        axes, single, region, signal, replicates(predictor, region, signal, 0), "the priors"
    )
    lowest_power = np.floor(np.log10(_least_axis_top(single, signal)))
    axes.set_yscale("symlog", linthresh=10**lowest_power)
    axes.set_ylim(0, 2 * highest)
    # Ticks are at powers of ten, thinned to about six, up to the axis' top (log10 2 ≈ 0.3).
    decades_per_tick = 1 + (np.log10(highest) - lowest_power) // 6
    powers = 10.0 ** np.arange(lowest_power, np.log10(highest) + 0.3, decades_per_tick)
    labels = (f"{p:,.0f}" if 1 <= p < 1e5 else f"{p:.0e}" for p in powers)
    axes.set_yticks([0, *powers], ["0", *labels])
    style.date_axis(axes, 5)


def prior_posterior(fit: Fit, region: str | None = None) -> Figure:
    """Each parameter's prior and posterior in one region. An ensemble shows its heaviest member.

    Parameters
    ----------
    fit, region
        A fit, and one of its regions. By default, the largest.

    Examples
    --------
    >>> figure = be.plot.prior_posterior(fit)
    """
    region, _ = _chosen_series(fit, region, None)
    single = fit.heaviest
    (priors,) = single.priors(region)
    if not priors:
        raise InputError(f"The {single.model.title} has no priors to draw.")
    posterior = single.posterior.sel(region=region)
    # A longer row could not be read on a phone.
    columns = 2 if len(priors) <= 4 else 3
    with style.panel_grid(len(priors), columns=columns, width=2.5 * columns) as (figure, panels):
        for axes, (name, prior) in zip(panels, priors.items(), strict=True):
            _densities(axes, flat_draws(posterior[name]), prior)
            axes.set_title(name)
    return figure


def _densities(axes: Axes, draws: np.ndarray, prior: Prior) -> None:
    """Draw a parameter's posterior histogram and its prior, each scaled to a maximum of 1.

    On a common scale, a sharp posterior would flatten its prior.
    """
    is_log_scale = prior.family == "LogNormal"
    ends = np.r_[prior.distribution.interval(0.99), np.quantile(draws, [0.002, 0.998])]
    space = np.geomspace if is_log_scale else np.linspace
    edges = space(ends.min(), ends.max(), 81)
    prior_mass = np.diff(prior.distribution.cdf(edges))
    posterior_counts = np.histogram(draws, edges)[0]
    axes.stairs(
        posterior_counts / posterior_counts.max(),
        edges,
        fill=True,
        color=style.FORECAST,
        label="Posterior",
    )
    middles = (edges[1:] + edges[:-1]) / 2
    axes.plot(middles, prior_mass / prior_mass.max(), color=style.ESTIMATE, label="Prior")
    axes.set(xscale="log" if is_log_scale else "linear", yticks=[], ylim=(0, 1.05))
    axes.spines["left"].set_visible(False)
    ticks = [float(f"{tick:.2g}") for tick in space(edges[8], edges[-9], 3)]
    labels = [f"{tick:,.0f}" if 100 <= abs(tick) < 1e7 else f"{tick:.2g}" for tick in ticks]
    axes.set_xticks(ticks, labels)
    axes.minorticks_off()


def ranks(calibration: Calibration) -> Figure:
    """The ranks of the true values. Level bars pass; a U is a posterior that is too narrow.

    Parameters
    ----------
    calibration
        The result of `calibrate`, which fits the model once for each run.

    Examples
    --------
    >>> figure = be.plot.ranks(be.calibrate(counts, "gompertz", seed=1))  # doctest: +SKIP
    """
    table, histogram = calibration.summary(), calibration.histogram
    width = max(2.6 * min(len(table), 4), 5)
    with style.panel_grid(len(table), width=width, legend=False) as (figure, panels):
        for axes, (name, row) in zip(panels, table.iterrows(), strict=True):
            _uniform_chart(axes, histogram.sel(parameter=name).values)
            colour = style.REPORTED if row["passed"] else style.ESTIMATE
            axes.set_title(f"{name}, p = {row['p_value']:.2g}", color=colour)
        figure.supxlabel(
            "Rank of the true value among the draws. 99% of level bars end in the grey."
        )
    return figure
