"""What a paper needs of a fit besides its methods: a table of its parameters, and references."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from bayesepi.core import phrases, statements
from bayesepi.core.fitted import check_is_fit
from bayesepi.core.quantities import ALL_REGIONS
from bayesepi.files import bundled
from bayesepi.inference.sampling import ENGINES
from bayesepi.probability.priors import Prior
from bayesepi.results import loo, sensitivity
from bayesepi.results.fit import Fit
from bayesepi.results.tables import Table

_WORDS = {"sd": "SD", "cv": "CV", "rt": "Rt"}
# Quantities that get a row though they have no prior, because they follow from the parameters.
_DERIVED = ("R0", "growth_rate", "attack_rate", "Rt", "final_size", "peak_height")


def _readable(name: str) -> str:
    """`infectious_period` as "Infectious period". A symbol such as R0 or dx stays as it is."""
    words = " ".join(_WORDS.get(word, word) for word in name.split("_"))
    return words if len(name) <= 2 else words[0].upper() + words[1:]


def _distribution(prior: Prior) -> str:
    """Write a prior as its family and parameters, such as "Normal(0, 1)"."""
    # The middle of a symmetric range can be off zero by a rounding error.
    numbers = (phrases.significant(round(value, 12) + 0.0) for value in prior.values)
    return f"{prior.family}({', '.join(numbers)})"


def _rows(fit: Fit, interval: float) -> Iterator[dict[str, Any]]:
    """Yield one model's rows: its parameters and derived quantities, and then its fixed values."""
    summary = fit.summary(interval)
    interval_header = f"{100 * interval:g}% interval"
    # The unknowns that a user added to the model, each with its prior as text.
    added = dict(vars(fit.model).get("unknowns", {}))
    meanings = fit.model.meanings
    derived = (*getattr(fit.model, "parameter_names", ()), *_DERIVED)
    for (region, name), row in summary.iterrows():
        prior_region = fit.regions[0] if region == ALL_REGIONS else region
        stem = name.partition("[")[0]
        prior = fit.priors(prior_region)[0].get(name)
        if not (prior or stem in added or name in derived):
            continue
        ends = " to ".join(map(phrases.significant, row[["low", "high"]]))
        yield {
            "Region": "All" if region == ALL_REGIONS else region,
            "Parameter": "Latest Rt" if name == "Rt" else _readable(name),
            "Meaning": fit.posterior[stem].attrs.get("description", ""),
            "Prior": _distribution(prior) if prior else added.get(stem, "derived"),
            "Prior 95% range": phrases.prior_range(prior) if prior else "",
            "Posterior median": phrases.significant(row["median"]),
            interval_header: ends,
            "R-hat": "" if pd.isna(row["r_hat"]) else f"{row['r_hat']:.3f}",
            "ESS": "" if pd.isna(row["ess_bulk"]) else f"{row['ess_bulk']:,.0f}",
        }
    fixed = {region: fit.predictor.fixed(region) for region in fit.regions}
    for name in dict.fromkeys(name for values in fixed.values() for name in values):
        by_region = {region: values[name] for region, values in fixed.items() if name in values}
        if len(by_region) == len(fixed) and len(set(by_region.values())) == 1:
            by_region = {"All": by_region[fit.regions[0]]}
        for region, value in by_region.items():
            yield {
                "Region": region,
                "Parameter": _readable(name),
                "Meaning": meanings.get(name, ""),
                "Prior": f"fixed at {statements.number(value)}",
            }


def parameter_table(fit: Fit, interval: float = 0.95) -> pd.DataFrame:
    """Each parameter's meaning, prior and posterior, as text for `to_latex` or `to_markdown`.

    It has the fixed parameters too, and the main quantities that follow from the others. A prior's
    numbers are PyMC's, so those of a LogNormal are of the logarithm.

    Parameters
    ----------
    fit
        What `bayesepi.fit` returns. An ensemble's table has each member's rows.
    interval
        The probability within the posterior's interval, which is equal-tailed.

    Examples
    --------
    >>> be.parameter_table(fit)["Parameter"].tolist()[:2]
    ['Final size', 'Peak height']
    """
    check_is_fit(fit)
    rows = [
        {"Model": single.model.title} | row
        for single in fit.singles
        for row in _rows(single, interval)
    ]
    table = pd.DataFrame(rows).fillna("")
    alike = {"Model": len(fit.singles) == 1, "Region": len(fit.regions) == 1}
    return Table(table.drop(columns=[name for name in alike if alike[name]], errors="ignore"))


def bibtex(fit: Fit) -> str:
    """BibTeX entries for the model, the sampler, the diagnostics and the software of a fit.

    Parameters
    ----------
    fit
        What `bayesepi.fit` returns.

    Examples
    --------
    >>> "The {No-U-Turn} Sampler" in be.bibtex(fit)
    True
    """
    check_is_fit(fit)
    keys = []
    for single in fit.singles:
        keys += [*single.model.references, *ENGINES[single.model.engine_name].references]
        keys += [] if loo.why_not(single) else ["vehtari2017loo", "kumar2019arviz"]
        keys += [] if sensitivity.why_not(single) else ["kallioinen2024powerscaling"]
    text = bundled("references.bib").read_text(encoding="utf-8")
    entries = {match[1]: match[0] for match in re.finditer(r"(?s)@\w+\{(\w+),.*?\n\}", text)}
    chosen = "\n\n".join(entries[key] for key in dict.fromkeys(["bayesepi", *keys]))
    return chosen.replace("VERSION", fit.versions["bayesepi"]) + "\n"
