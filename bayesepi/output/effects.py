"""What a report says of effects: the headline's sentences, a forest plot, and a table.

An effect, such as a measure or a covariate, multiplies transmission (in some models, another
quantity) by a factor. A `Factor` holds posterior draws of its logarithm, for one region or shared
by all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib import ticker
from matplotlib.figure import Figure as Drawing

from bayesepi.arrays import Array
from bayesepi.core.effects.effect import Factor
from bayesepi.core.effects.model import TRANSMISSION, ModelWithEffects
from bayesepi.core.phrases import LEVELS, Figure, chance
from bayesepi.core.quantities import quantiles
from bayesepi.core.sections import Grid, Passage, Section, Text
from bayesepi.errors import InputError
from bayesepi.output import style
from bayesepi.results.fit import Fit

_MOST_IN_HEADLINE = 8
# An effect with more regions than this shows their medians as ticks, and not a row for each.
_MOST_DRAWN = 16
_MOST_LISTED = 200
_CAUSAL = (
    "These are associations. To read one as a cause, you must assume that nothing else changed "
    "transmission at about the same time and place, such as people's own caution, the weather or a "
    "variant; that testing and reporting did not change; that a measure was not taken because of a "
    "rise that would have ended anyway; that it acted in full from its first day, and only where "
    "it was in force; and that the generation interval and the reporting delay are right."
)
_ASSOCIATIONS = (
    "These are associations. A covariate that follows the seasons is told from them only by the "
    "years in which it is unusual, and anything else that was unusual then is counted with it."
)
_PLACEBOS = (
    "Each measure was also fitted 14 days earlier and 14 days later. A warning says if such a "
    "placebo date fits as well. Passing that test does not rule out another cause on the same date."
)
_COUNTERFACTUAL = (
    "What a measure averted supposes that nothing else would have changed without it. People would "
    "probably have taken more care as counts rose, so read it as the upper end."
)


def _target(fit: Fit) -> str:
    """Return what the fit's effects multiply, such as "transmission"."""
    model = fit.base_model
    return model.effects_act_on if isinstance(model, ModelWithEffects) else TRANSMISSION


def _label(factor: Factor) -> str:
    """Return an effect's name, with the size of the rise that is shown for a covariate."""
    return factor.name if factor.per is None else f"a rise of {factor.per:,.10g} in {factor.name}"


def _median_and_interval(factor: Factor) -> Array:
    """Return a factor's median and 95% interval, each as exp(quantile of per × log factor)."""
    return np.asarray(np.exp(quantiles(factor.log_draws * (factor.per or 1), LEVELS)))


def _figure(factor: Factor) -> Figure:
    """Format a factor's median and 95% interval, with a third decimal if it is narrow or small."""
    levels = _median_and_interval(factor)
    decimals = 3 if np.ptp(levels) < 0.05 or levels.min() < 0.1 else 2
    return Figure(*(f"{level:.{decimals}f}" for level in levels))


def _by_name(factors: Sequence[Factor]) -> dict[str, list[Factor]]:
    """Group factors by their effect's name, keeping their order."""
    by_name: dict[str, list[Factor]] = {}
    for factor in factors:
        by_name.setdefault(factor.name, []).append(factor)
    return by_name


def sentences(fit: Fit) -> list[str]:
    """Return the headline's paragraph on effects, or none.

    It gives each effect's shared factor, or the range of its regions' factors, and then the
    effects' own remarks.
    """
    clauses = []
    for first, *others in _by_name(fit.factors).values():
        if first.region is None or not others:
            figure = _figure(first)
            qualifier = " on average" if others else ""
            if first.unseen:
                qualifier = " by its prior alone"
            clauses.append(f"{_label(first)}, {figure.median}{qualifier} ({figure.interval})")
        else:
            ordered = sorted([first, *others], key=lambda factor: np.median(factor.log_draws))
            extremes = ordered[0], ordered[-1]
            low, high = (f"{_figure(factor).median} in {factor.region}" for factor in extremes)
            clauses.append(f"{_label(first)}, from {low} to {high}")
    if len(clauses) > _MOST_IN_HEADLINE:
        clauses[_MOST_IN_HEADLINE - 1 : -1] = [
            f"{len(clauses) - _MOST_IN_HEADLINE} more in effects.csv"
        ]
    opening = f"The factors on {_target(fit)}, where below 1 is a cut"
    factors = f"{opening}: {'; '.join(clauses)}." if clauses else ""
    remarks = fit.model.effect_remarks(fit) if isinstance(fit.model, ModelWithEffects) else []
    text = " ".join(filter(None, [factors, *remarks]))
    return [text] if text else []


def effects(fit: Fit) -> Drawing:
    """A forest plot: each effect's factor on transmission, with its 50% and 95% intervals.

    Parameters
    ----------
    fit
        A fit with measures, covariates or other effects.

    Examples
    --------
    >>> model = be.models.Renewal(transmission="2020-02-01", engine="laplace")
    >>> type(be.plot.effects(be.fit(counts, model, seed=1))).__name__
    'Figure'
    """
    if not fit.factors:
        raise InputError("This fit has no effects to plot. Give measures or covariates.")
    # Each row has a factor to draw with its intervals, a label, and factors to draw as ticks.
    rows: list[tuple[Factor | None, str, list[Factor]]] = []
    for factors in _by_name(fit.factors).values():
        regional = [factor for factor in factors if factor.region is not None]
        shared = factors[0] if factors[0].region is None else None
        is_crowded = len(regional) > _MOST_DRAWN
        rows.append(
            (shared, style.shortened(_label(factors[0]), 44), regional if is_crowded else [])
        )
        if not is_crowded:
            rows += [(factor, style.shortened(str(factor.region)), []) for factor in regional]
    with style.styled():
        drawing = Drawing(figsize=(7, 0.9 + 0.21 * len(rows)), layout="constrained")
        axes = drawing.subplots()
        for place, (factor, _, ticks) in enumerate(rows):
            medians = [_median_and_interval(tick)[0] for tick in ticks]
            axes.plot(medians, [place] * len(medians), "|", color=style.LATER, alpha=0.5)
            if factor is not None:
                _draw_row(axes, place, factor)
        axes.set_yticks(range(len(rows)), [label for _, label, _ in rows])
        for text, (factor, _, _) in zip(axes.get_yticklabels(), rows, strict=True):
            text.set_fontweight("normal" if factor and factor.region else "bold")
        _factor_axis(axes, _target(fit))
        axes.set_ylim(len(rows) - 0.4, -0.6)
    return drawing


def _draw_row(axes: Any, row: int, factor: Factor) -> None:
    """Draw one row of the forest plot: a factor's median, and its 50% and 95% intervals."""
    median, *ends = _median_and_interval(factor)
    quartiles = np.exp(quantiles(factor.log_draws * (factor.per or 1), [0.25, 0.75]))
    colour = style.FORECAST if factor.region is None else style.LATER
    for span, width in ((ends, 1), (quartiles, 3)):
        axes.plot(span, [row, row], color=colour, linewidth=width, solid_capstyle="butt")
    axes.plot(median, row, "o", color=colour, markersize=5)


def _factor_axis(axes: Any, target: str) -> None:
    """Put factors on a log axis with plain numbers, and draw a line at 1, which is no effect."""
    axes.axvline(1, color=style.REPORTED, linewidth=0.8)
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    # Steps of 1, 2 or 5 in some decimal place always land on 1.
    is_wide = high / low > 6
    axes.xaxis.set_major_locator(
        ticker.LogLocator(subs=(1, 2, 5)) if is_wide else ticker.MaxNLocator(8, steps=(1, 2, 5, 10))
    )
    axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.grid(False, axis="y")
    axes.grid(True, axis="x")
    axes.set_xlabel(f"Factor on {target} (below 1 is a cut)")


def forest(fit: Fit) -> Markup | None:
    """Return the forest plot as inline SVG, or None if the fit has no effects."""
    return style.svg(effects(fit)) if fit.factors else None


def section(fit: Fit, undoes: bool) -> list[Section]:
    """Return the section with the table of factors, and what reading them as causes assumes.

    `undoes` says whether the report has a counterfactual scenario without some measures.
    """
    if not fit.factors:
        return []
    shown = fit.factors
    if len(shown) > _MOST_LISTED:
        shown = [factor for factor in shown if factor.region is None]
    has_regions = any(factor.region for factor in shown)
    rows: list[Sequence[Text]] = [
        (
            _label(factor),
            *[factor.region or "All regions"] * has_regions,
            _figure(factor),
            chance(float(np.mean(factor.log_draws < 0))),
        )
        for factor in shown
    ]
    target = _target(fit)
    header = ("Effect", *["Region"] * has_regions, "Factor", f"Chance that it cuts {target}")
    passages: list[Passage] = [
        f"For example, a factor of 0.7 would cut {target} by 30%, with all else as it was. "
        "effects.csv has every region's, and gives a covariate's for a rise of one unit.",
        _CAUSAL if target == "transmission" else _ASSOCIATIONS,
    ]
    if fit.model.first_dates:
        passages.append(_PLACEBOS)
    if undoes:
        passages.append(_COUNTERFACTUAL)
    if rows:
        passages.append(Grid(header, rows, prose=(1,) if has_regions else ()))
    return [Section("effects", f"Effects on {target}", passages)]
