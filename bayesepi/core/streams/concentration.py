"""Concentrations of a pathogen in wastewater."""

import re
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.core.settings import check_number
from bayesepi.core.streams.partners import partner_of
from bayesepi.core.streams.stream import MEAN, Stream
from bayesepi.counts.dataset import LIMIT
from bayesepi.errors import InputError
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values

# Matches the name of a column of flows, in English, German, French or Spanish.
_FLOW = re.compile("flow|durchfluss|zufluss|debit|caudal")
# A figure with such a name has been divided by something that allows for dilution already.
_NORMALISED = re.compile("normali[sz]ed|norm$|pmmov|per_(capita|person|day|100)|(?<!viral_)load")


@dataclass(frozen=True, kw_only=True)
class Concentration(Stream):
    """What people shed, diluted: median[t] = scale Σ shedding[s] source[t − s] / flow[t].

    The flow is taken relative to its median. Errors are log-normal, and a figure under the limit
    of detection is censored there. Samples may come on any days. It takes the settings of `Stream`
    too, whose `ascertainment` is the scale.

    Parameters
    ----------
    shedding
        How the load that one person sheds is spread over the days from infection, given as a
        delay is.
    flow
        The signal that holds the flow, or "none". By default, one whose name says flow.
    limit
        The limit of detection. By default, that of the table's cells such as `<50`, or else the
        smallest figure above zero.

    Examples
    --------
    >>> site = be.streams.Concentration(shedding=(8, 5), flow="flow", limit=50)
    >>> model = be.models.Renewal(streams={"concentration": site})
    """

    name = "concentration"
    kind = "concentration"
    aggregation = MEAN
    noises = ("log-normal",)
    duration = "shedding"
    ascertainment_name = "scale"

    shedding: Any = None
    flow: str | None = None
    limit: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.flow, str | None):
            raise InputError(f"flow is {self.flow!r}, but must name a signal, or be 'none'.")
        if self.limit is not None:
            check_number("limit", self.limit)

    def expected(self, source: Tensor, p: Values, xp: Algebra) -> Tensor:
        load = xp.convolve(source, p["shedding"]) if "shedding" in p else source
        return p["ascertainment"] * load

    @property
    def auxiliary(self) -> tuple[str, ...]:
        return () if self.flow in (None, "none") else (str(self.flow),)

    def settled(self, counts: xr.Dataset, signal: str, noise: str) -> Self:
        """Return a copy with its flow column chosen, and by default with no weekday effect."""
        flows = [str(name) for name, column in counts.items() if column.attrs["kind"] != self.kind]
        sites = [str(name) for name, column in counts.items() if column.attrs["kind"] == self.kind]
        flow = partner_of(signal, list(filter(_FLOW.search, flows)), rivals=sites)
        if flow is None or _NORMALISED.search(signal):
            flow = "none"
        return Stream.settled(self.with_defaults(flow=flow, weekday=False), counts, signal, noise)

    def as_fitted(self, counts: xr.Dataset, signal: str) -> xr.DataArray:
        """Return the signal with 0, which marks censoring, for each value under the limit."""
        observed = super().as_fitted(counts, signal)
        if self.limit is None:
            return observed
        return observed.where(~(observed < self.limit), 0).assign_attrs({LIMIT: repr(self.limit)})

    def known(self, counts: xr.Dataset, signal: str) -> dict[str, Any]:
        """Add the dilution, median flow / flow, as the `exposure` that multiplies the median."""
        known = super().known(counts, signal)
        for name in self.auxiliary:
            # A flow that is missing, or is zero because its meter failed, is taken as usual.
            flow = counts[name].where(counts[name] > 0)
            median_flow = flow.to_pandas().median(axis="columns").to_xarray()
            known["exposure"] = (median_flow / flow).fillna(1)
        return known
