"""Assembling an ensemble's fit from the separate fits of its members."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.core.capabilities import FollowsChains
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Part
from bayesepi.core.quantities import KEY_QUANTITIES, OF_CHAINS, side_by_side
from bayesepi.seeds import stream

# How an ensemble's diagnostics follow from its members'.
_WORST = {"r_hat": "max", "ess_bulk": "min", "divergences": "sum", "pareto_k": "max"}


def _probability_large(chains: Fitted, fits: Sequence[Fitted], weights: Sequence[float]) -> Any:
    """Return the weighted mean of the members' probabilities of a large outbreak.

    `chains` is the fit of the branching model, which defines "large". Another member's probability
    is the share of its final sizes that are large, so that the result agrees with the mixture's.
    """
    totals = [chains.series[region].total for region in chains.regions]
    large = xr.DataArray(totals, {"region": chains.regions}) + vars(chains.model)["large_outbreak"]
    each = (
        fit.posterior["probability_large"]
        if fit is chains
        else (fit.posterior["final_size"] >= large).mean(("chain", "draw"))
        for fit in fits
    )
    mean = sum(weight * probability for weight, probability in zip(weights, each, strict=True))
    return mean + xr.zeros_like(chains.posterior["probability_large"])


def _of_small_outbreak(fits: Sequence[Fitted]) -> xr.Dataset:
    """Return the posterior variables that a mixture with one branching model keeps unmixed.

    They are that model's answers about transmission chains, and the parameters of the other member
    if there is only one.
    """
    chains = [fit.posterior for fit in fits if isinstance(fit.model, FollowsChains)]
    others = [fit.posterior for fit in fits if not isinstance(fit.model, FollowsChains)]
    if len(chains) != 1:
        return xr.Dataset()
    answers = chains[0][[name for name in OF_CHAINS if name in chains[0]]]
    if len(others) != 1:
        return answers
    parameters = others[0].drop_dims("date", errors="ignore")
    return answers.merge(
        parameters.drop_vars([*KEY_QUANTITIES, *answers], errors="ignore"), join="inner"
    )


def combined(whole: Part, members: Mapping[str, Fitted]) -> Fitted:
    """Combine the members' fits, by label, into the ensemble's. Each draw is given one member.

    Members get draws in proportion to their weights. A draw keeps its member in all regions,
    because uncertainty about the shape of a wave is shared among them, and a sum over regions must
    carry it. The posterior's `member` holds each draw's index of its member.

    If all members describe a wave, the posterior mixes their `KEY_QUANTITIES`, such as the final
    size, and a lone member keeps its whole posterior. Otherwise it holds every member's variables
    with the label as a prefix, as in `renewal_Rt`. Only regions that all members fitted are kept.
    """
    counts, model, seed = whole
    fits = list(members.values())
    chains, draws = (fits[0].posterior.sizes[name] for name in ("chain", "draw"))
    in_proportion = np.searchsorted(np.cumsum(model.weights), (np.arange(draws) + 0.5) / draws)
    shuffled = stream(seed, "mixture").permuted(np.tile(in_proportion, (chains, 1)), axis=1)
    chosen = xr.DataArray(shuffled, dims=("chain", "draw"))
    regions = [name for name in fits[0].regions if all(name in fit.regions for fit in fits)]

    def mixed(by_member: Sequence[xr.Dataset]) -> xr.Dataset:
        return xr.concat(by_member, "member", join="inner").isel(member=chosen)

    def of_members(name: str) -> xr.Dataset:
        groups = {label: getattr(fit, name) for label, fit in members.items()}
        # Selecting copies, and a posterior can be large.
        if any(fit.regions != regions for fit in fits):
            groups = {label: group.sel(region=regions) for label, group in groups.items()}
        return side_by_side(groups)

    stats = fits[0].posterior[["chain", "draw", "region"]].reset_coords(drop=True)
    stats = stats.sel(region=regions)
    if not model.describes_wave:
        posterior = of_members("posterior")
    elif len(fits) == 1:
        posterior, stats = fits[0].posterior, fits[0].sample_stats
    else:
        keys = [fit.posterior[list(KEY_QUANTITIES)].reset_coords(drop=True) for fit in fits]
        posterior = mixed(keys).merge(_of_small_outbreak(fits), join="left")
        for chains_fit in (fit for fit in fits if isinstance(fit.model, FollowsChains)):
            # Another member's mean can fall below the threshold before the last reported case,
            # so no draw may end before the branching model's earliest end.
            earliest = chains_fit.posterior["end_date"].min(("chain", "draw"))
            posterior["end_date"] = posterior["end_date"].clip(min=earliest.fillna(0))
            large = _probability_large(chains_fit, fits, model.weights)
            posterior["probability_large"] = large.transpose("chain", "draw", "region")
        if all(fit.sample_stats.data_vars for fit in fits):
            stats = mixed([fit.sample_stats for fit in fits])
    convergence = of_members("convergence")
    for name, worst in _WORST.items():
        keyed = [f"{label}_{name}" for label in members]
        if values := [convergence[key] for key in keyed if key in convergence]:
            convergence[name] = getattr(xr.concat(values, "member"), worst)("member")
    return replace(
        fits[int(np.argmax(model.weights))],
        model=model,
        counts=counts,
        seed=seed,
        posterior=posterior.assign(member=chosen),
        sample_stats=stats,
        convergence=convergence,
        members=dict(members),
    )
