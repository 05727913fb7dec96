"""The report's table of parameters."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bayesepi.core import identification, phrases
from bayesepi.core.fitted import Fitted
from bayesepi.core.sections import Grid, Section, Text
from bayesepi.probability.priors import Prior


def parameter_section(
    fit: Fitted,
    region: str,
    derived: Iterable[str] = (),
    fixed: Mapping[str, Any] | None = None,
    more: Iterable[Sequence[Text]] = (),
) -> Section:
    """Return the report's table of one region's parameters, with their priors and verdicts.

    The estimated parameters come first. They are followed by the quantities named in `derived`, the
    ready-made rows in `more`, and the entries of `fixed` that are numbers instead of priors.
    """
    draws = fit.posterior.sel(region=region)
    (priors,) = fit.priors(region)
    verdicts = identification.of_region(fit, region)["verdict"] if priors else {}
    rows: list[Sequence[Text]] = [
        (
            name,
            draws[name].attrs.get("description", ""),
            phrases.figure(draws[name], phrases.significant),
            phrases.prior_range(priors[name]) if name in priors else "",
            verdicts.get(name, "derived"),
        )
        for name in dict.fromkeys([*priors, *(name for name in derived if name in draws)])
    ]
    rows += more
    for name, value in (fixed or {}).items():
        if not isinstance(value, Prior):
            rows.append((name, fit.model.meanings.get(name, ""), f"{value:g}", "", "fixed"))
    several = len(fit.regions) > 1 and fit.is_regional
    header = ("Parameter", "Meaning", "Median and 95% interval", "Prior, 95% range")
    note = (
        "The last column says how far the counts determine each. One that is not “identified” "
        "largely repeats what the priors assumed."
    )
    if several:
        note += " The summary table lists every region."
    title = f"Parameters for {region}" if several else "Parameters"
    return Section(
        "parameters", title, [note, Grid((*header, "From the counts"), rows, prose=(1,))]
    )
