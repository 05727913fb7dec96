"""What a report and the terminal say of learnt equations."""

from typing import Any

from bayesepi.models.sindy.base import SINDy
from bayesepi.output import wording
from bayesepi.results.fit import Fit
from bayesepi.results.terms import DEFINITION

_LIKELIEST = 3


def likeliest(fit: Fit, region: str) -> list[str]:
    """A region's most probable equation, in a sentence, if the model learns one."""
    if not isinstance(fit.model, SINDy):
        return []
    probability, equation = fit.equations(1).loc[(region, 1)]
    where = f" for {region}" * (len(fit.regions) > 1)
    total = f", where x is the total of {fit.signal}" * (len(fit.signals) == 1)
    return [
        f"The most probable equation{where} ({wording.chance(probability)}) is {equation}{total}."
    ]


def tables(fit: Fit, region: str, horizon: int) -> dict[str, Any]:
    """One region's terms, equations and unruly solutions."""
    soon, ever = (fit.stability(own).loc[region] for own in (horizon, None))
    return {
        "definition": DEFINITION,
        "terms": [
            (
                *names,
                wording.chance(row["probability"]),
                wording.Figure(*(f"{row[own]:.3g}" for own in ("median", "low", "high"))),
                f"{row['estimate']:.3g}".replace("nan", "–"),
            )
            for names, row in fit.terms().loc[region].iterrows()
        ],
        "equations": [
            (equation, wording.chance(probability))
            for probability, equation in fit.equations(_LIKELIEST).loc[region].to_numpy()
        ],
        "stability": (
            f"Within the forecast, {soon['blows_up']:.1%} of the solutions blow up and "
            f"{soon['falls']:.1%} fall; within three years, {ever['blows_up']:.1%} and "
            f"{ever['falls']:.1%}. {ever['has_final_size']:.1%} have a final size. One that blows "
            "up is held at its last daily count, and one that falls has no more counts."
        ),
    }


def method(fit: Fit, model: SINDy) -> list[str]:
    """The model, in paragraphs."""
    labels = ", ".join(model.library_for(fit.signals).labels)
    return [
        f"The growth of each running total is a sum of the terms {labels}. A "
        f"{model.shrinkage.label} prior keeps most coefficients near zero, and the forecast "
        "averages over the equations that the counts allow. Nothing in them changes with time, so "
        "they cannot foresee new measures, a new variant or a change in testing.",
        "The likelihood is of the equations' solution, not of derivatives. Noise is "
        f"{model.errors.label}, on {'totals' if model.observes_totals else 'new counts'}"
        f"{', with a weekday effect' * model.weekday}. The point estimate is that of Jiang et al., "
        "“Modeling and prediction of the transmission dynamics of COVID-19 based on the SINDy-LM "
        "method”.",
    ]
