"""Zeng et al.'s network: SEIRSD inside each region's pool of contacts, joined by travel.

Only a pool of each region's people can be infected. It is a share of the population that grows with
the region's density, and shrinks along a logistic curve as restrictions begin. New infections a day
are beta × I × max(1 − (E + I + R + D) / pool, 0). The hub is the region in which the outbreak
starts, and has a share of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import phrases, statements
from bayesepi.core.fitted import Fitted
from bayesepi.core.sections import Passage
from bayesepi.core.settings import as_estimated, by_region, whole_number
from bayesepi.counts.dataset import as_date, cumulative_counts, region_names
from bayesepi.errors import InputError, check_known, counted, listing
from bayesepi.files import bundled
from bayesepi.models.compartments import description, families
from bayesepi.models.compartments.declaration import SEED, Declaration, Flow, Observed
from bayesepi.models.compartments.model import Compartmental
from bayesepi.models.compartments.travel import Travel
from bayesepi.probability.priors import Prior

# A route carries 0.9 T + 0.2 r of the travellers: T is its share, and r is uniform on (0, 1).
_WEIGHT_OF_SHARE = 0.9
_WEIGHT_OF_RANDOM = 0.2
# What stands for r where travel is not drawn at random.
_MEAN_OF_UNIFORM = 0.5
# Printed shares are rounded, so a row of them may sum to a little over 1.
_LARGEST_SUM_OF_SHARES = 1.1


def _share_prior(low: float, high: float) -> Prior:
    """A logit-normal prior that lies between `low` and `high` with 95% probability."""
    return Prior.between(low, high, "LogitNormal")


_NETWORK = Declaration(
    title="SEIRSD network",
    compartments=["S", "E", "I", "R", "D"],
    infected=["E", "I"],
    parameters={
        # The paper keeps every rate between 0 and 1, and found this one at its bound. Left free,
        # it gives the posterior two modes, between which chains seldom cross.
        "alpha": 1.0,
        "beta": _share_prior(0.05, 0.95),
        "gamma1": _share_prior(0.02, 0.8),
        "gamma2": _share_prior(0.005, 0.3),
        "delta": _share_prior(0.0005, 0.05),
        # As the paper found. A few weeks cannot show it, yet it would set the final size.
        "theta": 0.0,
        "contact_share": _share_prior(0.00001, 0.5),
        "hub_contact_share": _share_prior(0.00001, 0.5),
        "travel_cut": 0.9,
        "exposed_stay": 30.0,
        # `constants` gives these their values.
        "restriction_day": 0.0,
        "pool_size": 0.0,
        "is_hub": 0.0,
    },
    definitions={
        # The paper's logistic curve, as a tanh so that it cannot overflow.
        "restriction": "1 - travel_cut * (1 + tanh(day - restriction_day)) / 2",
        "pool": "(is_hub * hub_contact_share + (1 - is_hub) * contact_share)"
        " * restriction * pool_size",
        "susceptible_share": "max(1 - (E + I + R + D) / pool, 0)",
    },
    environment=["susceptible_share"],
    flows=families.SEIRSD_FLOWS | {"infection": Flow("S", "E", "beta * I * susceptible_share")},
    initial={"I": SEED},
    observed={name: Observed(flow) for name, flow in families.SEIRSD_SIGNALS.items()},
    moving={"S": "restriction / 100000", "E": "restriction / exposed_stay"},
    transmission="beta",
    regional=[],
    lead_in=0,
    meanings=families.SEIRSD_RATE_MEANINGS
    | {
        "contact_share": "P_C: share of people in the contact pool, at the highest density",
        "hub_contact_share": "the same in the hub",
        "travel_cut": "P_D: share of travel and contact that the restrictions end",
        "exposed_stay": "P_Eout: the larger, the fewer exposed people travel",
    },
)


@cache
def _china() -> tuple[pd.DataFrame, Travel]:
    """The paper's 31 provinces, with their populations and areas, and its travel matrix."""
    provinces = pd.read_csv(bundled("zeng2020/provinces.csv"), index_col="province")
    names = dict(zip(provinces["code"], provinces.index, strict=True))
    shares = pd.read_csv(bundled("zeng2020/travel.csv"), index_col=0)
    return provinces, Travel.of(shares.rename(index=names, columns=names))


@dataclass(frozen=True)
class SEIRSDNetwork(Compartmental):
    """The network of Zeng et al., with their 31 provinces unless it is given `travel`.

    It starts from the first totals that are reported, and takes two Euler steps a day; give
    `solver="rk4"` for the equations' own solution. It takes the settings of `Compartmental`, except
    `pooled` and `contacts`, and those below.

    Parameters
    ----------
    travel
        Each row's shares of those who leave its region. Numbers of people are turned into shares.
    area
        By region, for the densities that scale the contact pools. Without it, they are equal.
    hub
        The region with a contact share of its own. By default, that with the largest first total.
    hub_delay
        The days by which the hub's reports come late.
    restrictions
        The date by which half of the restrictions hold, or None if there are none.

    Examples
    --------
    >>> model = be.models.SEIRSDNetwork(hub_delay=2)
    >>> list(model.declaration.compartments)
    ['S', 'E', 'I', 'R', 'D']
    """

    name = "seirsd-network"
    loss = "absolute-totals"
    estimators = Compartmental.estimators[::-1]
    shares = ("alpha", "travel_cut", "theta")
    local = ("restriction_day", "pool_size", "is_hub")
    starts_from_totals = True
    coupled = True

    declaration: Declaration = families.built_in(_NETWORK)
    solver: str = field(default="euler", kw_only=True)
    area: Any = field(default=None, kw_only=True)
    hub: str | None = field(default=None, kw_only=True)
    hub_delay: int = field(default=0, kw_only=True)
    restrictions: Any = field(default="2020-01-21", kw_only=True)

    def __post_init__(self) -> None:
        if self.restrictions is not None:
            self._set(restrictions=f"{as_date(self.restrictions, '--restrictions'):%Y-%m-%d}")
        self._set(area=by_region("area", self.area))
        if isinstance(self.area, float):
            raise InputError("Give an area for each region, by name.")
        whole_number("hub_delay", self.hub_delay, 0, 60)
        if self.pooled:
            raise InputError("The network's regions already share every parameter. Drop --pooled.")
        for name in self.priors.keys() & {*self.local, SEED}:
            raise InputError(f"{name} follows from the regions and counts, and takes no prior.")
        super().__post_init__()

    @property
    def title(self) -> str:
        return self.declaration.title

    @property
    def links(self) -> Travel:
        """The travel matrix that was given, or else the paper's."""
        return self.travel or _china()[1]

    @property
    def fixed(self) -> dict[str, float]:
        """The fixed parameters. With no restrictions, `travel_cut` is 0."""
        return super().fixed | ({"travel_cut": 0.0} if self.restrictions is None else {})

    def populations(self, regions: Sequence[str], in_counts: Mapping[str, float]) -> Array:
        """Each region's population. With the paper's travel, its provinces' are the default."""
        if self.travel is None:
            if set(regions) != set(self.links.regions):
                raise InputError(
                    "The network's own travel matrix is of China's 31 provinces, by their English "
                    f"names, and does not match the regions {listing(regions, 4)}. Give --travel."
                )
            in_counts = {**_china()[0]["population"], **in_counts}
        return super().populations(regions, in_counts)

    def travel_shares(
        self, regions: Sequence[str], populations: Array, chance: Array | None = None
    ) -> Array:
        """0.9 T + 0.2 r for each route, where T is its share of those who leave its origin.

        `chance` has the uniform draws r, and like the result has shape (day, origin, destination).
        Without it r is 0.5, and the shape is (origin, destination). A row may sum to more than 1:
        the declaration's `moving` factors turn these weights into daily shares of a compartment.
        """
        shares = self.links.matrix(regions)
        sums = shares.sum(axis=1, keepdims=True)
        if sums.max() > _LARGEST_SUM_OF_SHARES:
            shares = shares / np.where(sums > 0, sums, 1)
        largest_outflow = _WEIGHT_OF_SHARE * _LARGEST_SUM_OF_SHARES + _WEIGHT_OF_RANDOM * (
            len(regions) - 1
        )
        if largest_outflow > self.fixed.get("exposed_stay", np.inf):
            raise InputError(
                f"With {len(regions)} regions, random travel can carry off more exposed people "
                f"than there are. Fix exposed_stay at {np.ceil(largest_outflow):.0f} or more."
            )
        return _WEIGHT_OF_SHARE * shares + _WEIGHT_OF_RANDOM * (
            _MEAN_OF_UNIFORM if chance is None else chance
        )

    def _travel_notices(self, counts: xr.Dataset) -> list[str]:
        """A sentence on the hub and the restrictions that the fit assumes."""
        when = f"half hold by {self.restrictions}" if self.restrictions else "are none"
        return [
            f"The network's hub is {self.settled(counts).hub} (--hub), and its "
            f"restrictions {when} (--restrictions)."
        ]

    def _is_hub(self, regions: Sequence[str]) -> Array:
        """Whether each region is the hub, shape (region,)."""
        hub = self.hub or ("Hubei" if self.travel is None else None)
        if hub is None:
            raise InputError("Name the region in which the outbreak starts, as hub=.")
        check_known("hub", [hub], regions)
        return np.array([region == hub for region in regions])

    def constants(
        self, regions: Sequence[str], populations: Array, first_date: Any
    ) -> dict[str, Array]:
        """The fixed coefficients, with pool_size = population × density / highest density."""
        areas = self.area or (_china()[0]["area"] if self.travel is None else None)
        if areas is not None and (missing := [name for name in regions if name not in areas]):
            raise InputError(f"There is no area for {listing(missing)}. Give all areas, or none.")
        density = np.ones(1) if areas is None else populations / [areas[name] for name in regions]
        halfway = (pd.Timestamp(self.restrictions or first_date) - first_date).days
        return super().constants(regions, populations, first_date) | {
            "pool_size": populations * density / density.max(),
            "is_hub": self._is_hub(regions).astype(float),
            "restriction_day": np.full(len(regions), float(halfway)),
        }

    def lags(self, regions: Sequence[str]) -> Array:
        """The days by which each region's reports come late: `hub_delay` in the hub, or else 0."""
        return self.hub_delay * self._is_hub(regions)

    def seeds(self, regions: Sequence[str], total: Array) -> Array:
        """Each region's initial infected: all of them are in the hub."""
        return np.asarray(total * self._is_hub(regions))

    def settled(self, counts: xr.Dataset) -> Self:
        """The model with a hub: by default the region with most cases on the first day with any."""
        model = super().settled(counts)
        if self.hub is not None:
            return model
        totals = np.nan_to_num(next(iter(cumulative_counts(counts).values())).values)
        first_totals = totals[:, np.argmax((totals > 0).any(axis=0))]
        return replace(model, hub=region_names(counts)[int(np.argmax(first_totals))])

    def simulate(
        self, parameters: Mapping[Any, Any], dates: Any, *, seed: int | None = None
    ) -> xr.Dataset:
        """As `Compartmental.simulate`. A model with no `hub` takes that of an estimate."""
        model = replace(self, hub=self.hub or as_estimated(parameters, "hub"))
        return Compartmental.simulate(model, parameters, dates, seed=seed)

    def _hub_sentences(self) -> list[str]:
        """The hub and the restrictions, in sentences."""
        sentences = [
            f"Only a pool of contacts in each region can be infected. The hub is {self.hub}, whose "
            f"reports come {counted(self.hub_delay, 'day')} late."
        ]
        if self.restrictions:
            sentences.append(f"Restrictions half hold by {phrases.day(self.restrictions)}.")
        return sentences

    def specification(self, counts: xr.Dataset) -> list[str]:
        areas = [f"The area is {statements.by_region(self.area)}."] if self.area else []
        return [*super().specification(counts), *self._hub_sentences(), *areas]

    @property
    def references(self) -> tuple[str, ...]:
        return ("zeng2020", *super().references)

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        """Return the report's account of the network, with a caution about its R0 and Rt."""
        sentences = self._hub_sentences()
        sentences.append(
            "The confirmed transmit until they recover or die, which can take weeks, so the "
            "network's R0 and Rt can be far above the usual estimates. Do not quote them as such."
        )
        return description.method(fit, self, sentences)
