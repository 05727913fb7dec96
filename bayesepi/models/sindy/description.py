"""What a report and the terminal say of learnt equations."""

from collections.abc import Sequence

from bayesepi.core import phrases
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import REPORTING_NAMES
from bayesepi.core.sections import Code, Grid, Passage, Section, Text
from bayesepi.models.sindy import tables
from bayesepi.models.sindy.settings import SINDySettings

_LIKELIEST = 3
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
    return (
        f"The most probable equation{where} ({phrases.chance(probability)}) is {equation}{total}."
    )


def equations(fit: Fitted, region: str, horizon: int) -> Section:
    """One region's equations, terms and unstable solutions."""
    soon, ever = (tables.stability(fit, periods).loc[region] for periods in (horizon, None))
    likeliest = tables.equations(fit, _LIKELIEST).loc[region].to_numpy()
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
    header = (
        "Growth of",
        "Term",
        "Inclusion probability",
        "Coefficient, with 95% interval",
        "Point estimate",
    )
    passages: list[Passage] = [
        Grid(
            ("The most probable, with median coefficients", "Probability"),
            [([text], phrases.chance(probability)) for probability, text in likeliest],
            prose=(0,),
        ),
        tables.DEFINITION,
        Grid(header, terms, prose=(1,)),
        f"Within the forecast, {soon['blows_up']:.1%} of the solutions blow up and "
        f"{soon['falls']:.1%} fall; within three years, {ever['blows_up']:.1%} and "
        f"{ever['falls']:.1%}. {ever['has_final_size']:.1%} have a final size. One that blows "
        "up is held at its last daily count, and one that falls has no more counts.",
    ]
    return Section(
        "equations", f"Equations for {region}" if len(fit.regions) > 1 else "Equations", passages
    )


def method(fit: Fitted, model: SINDySettings) -> list[Passage]:
    """The model, in paragraphs."""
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
