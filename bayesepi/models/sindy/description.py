"""The text about learnt equations in reports, warnings and the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from bayesepi.core import phrases
from bayesepi.core.cautions import Caution, Check, run_checks
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import REPORTING_NAMES
from bayesepi.core.sections import Code, Grid, Passage, Section, Text
from bayesepi.core.standard_checks import standard
from bayesepi.counts.limits import default_horizon
from bayesepi.models.sindy import tables
from bayesepi.models.sindy.totals import totals_by_region

if TYPE_CHECKING:
    from bayesepi.models.sindy.model import SINDy

_EQUATIONS_SHOWN = 3
# There is a warning if at least this share of the solutions blows up, or falls.
_NOTABLE_SHARE = 0.01
# There is a warning if no equation is as probable as this.
_LEAST_PROBABILITY = 0.5
MEANINGS = {
    "coefficient": "a term's coefficient, in the units of the counts and days",
    "effect": "a term's largest size over the counts, as a multiple of their fastest growth",
    "initial_total": "the total from which the equation starts",
    "plateau": "the total at which the equation levels off, free of the noise in the reports",
    "global_scale": "the typical effect of a term that is not needed",
    "slab_scale": "the typical effect of a term that is needed",
    "blow_up_date": "the day on which the solution passes the population, if within three years",
    "fall_date": "the first day ahead on which a total falls, if within three years",
    "sigma": REPORTING_NAMES["noise_sd"],
}


def likeliest(fit: Fitted, region: str) -> str:
    """A region's most probable equation, in a sentence."""
    probability, equation = tables.equations(fit, 1).loc[(region, 1)]
    where = f" for {region}" if len(fit.regions) > 1 else ""
    total = f", where x is the total of {fit.signal}" if len(fit.signals) == 1 else ""
    chance = phrases.chance(probability)
    return f"The most probable equation{where} ({chance}) is {equation}{total}."


def equations(fit: Fitted, region: str, horizon: int) -> Section:
    """Build a report's section on one region's equations, terms and unstable solutions."""
    soon, ever = (tables.stability(fit, periods).loc[region] for periods in (horizon, None))
    likeliest = tables.equations(fit, _EQUATIONS_SHOWN).loc[region].to_numpy()
    terms: list[Sequence[Text]] = [
        (
            signal,
            Code(term),
            phrases.chance(row["probability"]),
            phrases.Figure(*(f"{row[level]:.3g}" for level in ("median", "low", "high"))),
            f"{row['estimate']:.3g}".replace("nan", "–"),
        )
        for (signal, term), row in tables.terms(fit).loc[region].iterrows()
    ]
    estimates = ("Coefficient, with 95% interval", "Point estimate")
    passages: list[Passage] = [
        Grid(
            ("The most probable, with median coefficients", "Probability"),
            [([text], phrases.chance(probability)) for probability, text in likeliest],
            prose=(0,),
        ),
        tables.DEFINITION,
        Grid(("Growth of", "Term", "Inclusion probability", *estimates), terms, prose=(1,)),
        f"Within the forecast, {soon['blows_up']:.1%} of the solutions blow up and "
        f"{soon['falls']:.1%} fall; within three years, {ever['blows_up']:.1%} and "
        f"{ever['falls']:.1%}. {ever['has_final_size']:.1%} have a final size. One that blows "
        "up is held at its last daily count, and one that falls has no more counts.",
    ]
    title = f"Equations for {region}" if len(fit.regions) > 1 else "Equations"
    return Section("equations", title, passages)


def method(fit: Fitted, model: SINDy) -> list[Passage]:
    """Describe the model in paragraphs, for a report."""
    labels = ", ".join(model.library_for(fit.signals).labels)
    return [
        f"The growth of each running total is a sum of the terms {labels}. A "
        f"{model.shrinkage.label} prior keeps most coefficients near zero, and the forecast "
        "averages over the equations that the counts allow. Nothing in them changes with time, so "
        "they cannot foresee new measures, a new variant or a change in testing.",
        f"The likelihood is of the equations' solution, not of derivatives. {model.noise_text} The "
        "point estimate is that of Jiang et al., “Modeling and prediction of the transmission "
        "dynamics of COVID-19 based on the SINDy-LM method”.",
    ]


def _unstable_share(column: str, fit: Fitted, region: str) -> str | None:
    """Give the share of draws in a column of the stability table, if it deserves a warning."""
    ever = tables.stability(fit, None).loc[region, column]
    if ever < _NOTABLE_SHARE:
        return None
    soon = tables.stability(fit, default_horizon(fit.period)).loc[region, column]
    return f"{ever:.0%} of draws within three years, {soon:.0%} within four weeks"


def _uncertain(fit: Fitted, region: str) -> str | None:
    """Give the probability of the likeliest equation, if it is low enough for a warning."""
    best = tables.equations(fit, 1).loc[(region, 1), "probability"]
    return f"the likeliest has {best:.0%}" if best < _LEAST_PROBABILITY else None


SINDY_CHECKS = standard("not-converged few-counts not-peaked recent-misfit wrong-shape stale") | {
    "blows-up": Check(
        partial(_unstable_share, "blows_up"),
        "Some solutions blow up, and have no final size or peak",
        "From then on, the forecast holds their counts at the last level. Rely on its first days "
        "only, or give a smaller --library.",
        of_member=True,
    ),
    "falls": Check(
        partial(_unstable_share, "falls"),
        "In some solutions a running total falls, which no real one can",
        "From then on, the forecast gives that total no more counts.",
        of_member=True,
    ),
    "uncertain-equation": Check(
        _uncertain,
        "The counts do not single out one equation",
        "The forecast averages over them. Quote the terms' probabilities, not one equation.",
        of_member=True,
    ),
}


def cautions(fit: Fitted, model: SINDy) -> list[Caution]:
    """Return the fit's warnings, with a reason for each region that was left out."""
    regions = totals_by_region(model, fit.counts)
    faults = {totals.region: totals.fault for totals in regions if totals.fault}
    left_out = Caution(
        "left-out", "No equation can be learnt for some regions", "They were left out.", faults
    )
    raised = run_checks(fit, SINDY_CHECKS)
    return [left_out if caution.code == left_out.code else caution for caution in raised]
