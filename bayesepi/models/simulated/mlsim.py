"""Yu et al.'s MLSim: latent, quarantined and confirmed patients in queues of daily cohorts.

This file holds the model's settings. Its daily rules are in `queues`, and its priors and search
boxes are in `mlsim_parameters`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import phrases, statements
from bayesepi.core.fitted import Fitted
from bayesepi.core.scenario import Scenario
from bayesepi.core.sections import Passage
from bayesepi.core.settings import as_estimated, by_region, check_number, whole_number
from bayesepi.counts.dataset import as_date, choose_signal, populations_of, region_names
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.models.compartments.notices import on_signals
from bayesepi.models.simulated import batch, description, mlsim_parameters, regional
from bayesepi.models.simulated.mlsim_parameters import BOXES, PARAMETERS, default_priors
from bayesepi.models.simulated.model import Simulated
from bayesepi.models.simulated.regional import of_region, on_dates, tidy_daily, tidy_dates
from bayesepi.models.simulated.runner import Runner, Search, Site
from bayesepi.probability.priors import Setting

OUTPUTS = ("confirmed", "deaths", "recovered", "self_healed", "infections", "latent")
SIGNALS = ("cases", "deaths", "recovered")


def _by_name(outputs: Array) -> dict[str, Array]:
    """Split the runner's outputs into named arrays of shape (run, day), from day 0."""
    return dict(zip(OUTPUTS, np.moveaxis(outputs[..., 1:], 1, 0), strict=True))


@dataclass(frozen=True, kw_only=True)
class MLSim(Simulated):
    """Only the latent infect, and those who are never quarantined heal uncounted.

    It also takes every argument of `Simulated`. By default it fits whichever of cases, deaths and
    recovered there are, and day 0 is `latent_days` before the first count, or the first date.

    Parameters
    ----------
    population, containment
        The people, and the first date on which they have `k` contacts a day. Each may be given by
        region. The population is by default the counts' own.
    contacts
        Contacts a day before containment.
    latent_days, quarantine_days, confirmed_days
        The lengths of the queues. The first is also that of the warm-up.
    recovery_after
        The age in days from which the confirmed recover at the rate `theta`.
    outflow, arrivals
        The people who leave, and the latent patients who arrive, each day: a Series by date, or a
        table with a column for each region. Outflow is carried over dates that it lacks.
    box
        One of the paper's search boxes, with its budget and loss: "hubei", "provinces" or
        "countries". The priors are then uniform on it, and a range in `priors` is a new side of
        it. Without one the priors are smooth, and `estimate` searches that of the countries.

    Examples
    --------
    >>> model = be.models.MLSim(population=1e7, containment="2020-01-24")
    >>> rates = {"beta": 0.02, "k": 2, "gamma": 0.1, "i0": 50, "sigma": 0.05}
    >>> model.simulate(rates, pd.date_range("2020-01-10", periods=40))["new"].size
    40
    """

    name = "mlsim"
    threaded = True
    seeded = False
    reported_outputs = len(SIGNALS)
    title = "MLSim simulator"
    parameter_names = PARAMETERS
    references = ("yu2020",)

    population: Any = None
    containment: Any = None
    contacts: float = 15.0
    latent_days: int = 14
    quarantine_days: int = 10
    confirmed_days: int = 25
    recovery_after: int = 10
    outflow: Any = None
    arrivals: Any = None
    box: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("contacts", self.contacts)
        for name in ("latent_days", "quarantine_days", "confirmed_days"):
            whole_number(name, getattr(self, name), 1, 365)
        whole_number("recovery_after", self.recovery_after, 0, 365)
        if self.box is not None and self.box not in BOXES:
            raise unknown_name("box", self.box, BOXES)
        self._set(
            population=by_region("population", self.population),
            containment=tidy_dates("--containment", self.containment),
            outflow=tidy_daily("outflow", self.outflow),
            arrivals=tidy_daily("arrivals", self.arrivals),
            priors=mlsim_parameters.as_sides(self.priors) if self.box else self.priors,
        )
        noise = self.noise_priors(dict.fromkeys(("", *SIGNALS), 1))
        self._check_priors(default_priors(self.contacts, 1) | noise)

    def output_of(self, signal: str) -> int:
        return OUTPUTS.index(signal) if signal in ("deaths", "recovered", "infections") else 0

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """Return the signals to fit: those named, or else all in the table that MLSim observes.

        Two signals of the same output are refused, and so is `infections`.
        """
        if signal is not None and self.signals and self.signals != (signal,):
            raise InputError("Give either --signal or --signals, not both.")
        known = [name for name in SIGNALS if name in counts.data_vars and signal is None]
        wanted: Sequence[str | None] = self.signals or known or [signal]
        chosen = tuple(choose_signal(counts, name) for name in wanted)
        if len({self.output_of(name) for name in chosen}) < len(chosen) or "infections" in chosen:
            raise InputError(
                f"The {self.title} observes {listing(SIGNALS)}, and cannot fit {listing(chosen)}. "
                "Choose other --signals, or rename the columns."
            )
        return chosen

    def _require(self, population: Any) -> None:
        """Raise an error if the population or the date of containment is missing."""
        needs = ["a --population, or a population column"] if population is None else []
        if self.containment is None:
            needs.append("the date on which contacts were cut, as --containment YYYY-MM-DD")
        if needs:
            raise InputError(f"The {self.title} needs {', and '.join(needs)}.")

    def settled(self, counts: xr.Dataset) -> Self:
        """Return the model with the population and day 0 filled in from the counts."""
        regions, main = region_names(counts), next(iter(counts.values()))
        known = {name: people for name, people in populations_of(counts).items() if people > 0}
        population = self.population or known or None
        self._require(population)
        for series in series_of(main):
            self._containment_of(series.region)
            if series.total > (people := of_region(population, series.region, "population")):
                raise InputError(
                    f"{series.region} has {series.total:,.0f} {main.name} but a population of "
                    f"{people:,.0f}. Give --population in people."
                )
        if isinstance(population, float) and len(regions) > 1:
            raise InputError(
                f"One population is given for {len(regions)} regions. Choose one --region, or give "
                "each its own."
            )
        starts = {series.region: self._default_start(series) for series in series_of(main)}
        start = starts if len(set(starts.values())) > 1 else starts[regions[0]]
        return replace(self, population=population, start=self.start or start)

    def _containment_of(self, region: str) -> str:
        """Return a region's date of containment, in ISO form."""
        return str(of_region(self.containment, region, "containment"))

    def _default_start(self, series: Series) -> Any:
        """Return the date `latent_days` before the first count, or the first date if later."""
        first = 0 if series.baseline else series.first_case_day
        return series.dates(max(first - self.latent_days, 0))

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """Return notices on the signals, and warn if containment is outside the days run."""
        notices = on_signals(self.title, list(SIGNALS), counts, signals)
        notices += super().notices(counts, signals)
        model, last = self.settled(counts[list(signals)]), counts.indexes["date"][-1]
        dates = {region: self._containment_of(region) for region in region_names(counts)}
        if outside := [r for r in dates if not model.start_of(r) < pd.Timestamp(dates[r]) < last]:
            notices.append(
                f"Containment is not between day 0 and the last date in {listing(outside)}, so "
                "the counts cannot show what it changed."
            )
        return notices

    def _unused(self, signals: Sequence[str]) -> set[str]:
        """Return the parameters on which none of these signals depends."""
        unused = {"k_travel"} if self.arrivals is None else set()
        return unused if any(map(self.output_of, signals)) else unused | {"delta", "theta"}

    def settings_for(self, site: Site, series: Mapping[str, Series]) -> dict[str, Setting]:
        """Return one region's prior or fixed value of each parameter that its signals depend on.

        The user's `priors` come first. The rest are those of the named `box`, or else the defaults,
        which use a guess at i0 from the first counts.
        """
        main = next(iter(series.values()))
        warm_up_day = (site.start - main.origin).days - self.latent_days
        guess = mlsim_parameters.first_latent(main, warm_up_day)
        defaults = BOXES[self.box].box if self.box else default_priors(self.contacts, guess)
        unused = self._unused(list(series))
        if self.priors.get("i0", defaults["i0"]) == 0 and self.arrivals is None:
            raise InputError(
                "With i0 at 0, as the box 'provinces' has it, and no arrivals, nobody is ever "
                "infected. Give the model arrivals, or a range for i0."
            )
        return {k: self.priors.get(k, defaults[k]) for k in PARAMETERS if k not in unused}

    def search(self, settings: Mapping[str, Setting]) -> Search:
        box, budget, recency = BOXES[self.box or "countries"]
        box = {name: self.priors.get(name, box[name]) for name in settings}
        return Search(box, self.budget or budget, recency if self.recency is None else self.recency)

    def _inputs(self, site: Site, days: int, scenario: Scenario | None) -> tuple[Any, ...]:
        """Return the arguments of `queues.run` that follow the parameters."""
        self._require(self.population)
        # The warm-up's last step makes day 0's cohort.
        last = site.start + pd.Timedelta(days=days - 1)
        dates = pd.date_range(end=last, periods=self.latent_days - 1 + days)
        leaving = on_dates(self.outflow, site.region, dates, carried=True)
        arriving = on_dates(self.arrivals, site.region, dates, carried=False)
        lengths = (self.latent_days, self.quarantine_days, self.confirmed_days, self.recovery_after)
        return (
            mlsim_parameters.changes(dates[-days:], self._containment_of(site.region), scenario),
            np.array([leaving, arriving], dtype=float),
            float(of_region(self.population, site.region, "population")),
            float(self.contacts),
            tuple(map(int, lengths)),
        )

    def simulator(self, site: Site, days: int, scenario: Scenario | None) -> Runner:
        from bayesepi.models.simulated.queue_search import QueueRunner

        return QueueRunner(self._inputs(site, days, scenario))

    def simulator_specification(self) -> list[str]:
        """Describe the population, contacts, stays, travel and any box, for a paper's methods."""
        sentences = [
            f"In a population of {statements.by_region(self.population)}, a latent patient has "
            f"{self.contacts:g} contacts a day until {statements.by_region(self.containment)}, and "
            "k from then on.",
            f"Patients stay up to {self.latent_days} days latent, {self.quarantine_days} in "
            f"quarantine and {self.confirmed_days} confirmed, and can recover from day "
            f"{self.recovery_after} of the last.",
        ]
        for name, table in (("outflow of people", self.outflow), ("arrivals", self.arrivals)):
            if table:
                sentences.append(f"A table gives the daily {name} ({statements.checksum(table)}).")
        return sentences + (
            [f"The priors are uniform on the box “{self.box}”."] if self.box else []
        )

    def derived(self, p: Mapping[str, Array]) -> dict[str, Array]:
        """Return the reproduction numbers and other quantities that the parameters imply.

        With L = `latent_days`, and k in place of `contacts` for R_contained:

            R0 = contacts × β Σ_{a=1..L} (1 − σ)^a
            doubling_days = 1 / log2(1 + contacts × β (1 − σ))
            undetected_share = (1 − σ)^L
        """
        stays_latent = 1 - np.asarray(p["sigma"], dtype=float)
        per_contact = p["beta"] * sum(stays_latent**age for age in range(1, self.latent_days + 1))
        with np.errstate(divide="ignore"):
            doubling = 1 / np.log2(1 + self.contacts * p["beta"] * stays_latent)
        return {
            "R0": self.contacts * per_contact,
            "R_contained": p["k"] * per_contact,
            "doubling_days": doubling,
            "contact_drop": 1 - np.asarray(p["k"]) / self.contacts,
            "undetected_share": stays_latent**self.latent_days,
        }

    def unobserved(self, site: Site, p: Mapping[str, Array], outputs: Array) -> dict[str, Array]:
        """Return the latent and the self-healed on the last day, and Rt of shape (run, day).

        Rt = contacts[t] × β Σ_{a=0..L−1} (1 − σ)^a × (1 − infections[t] / population)
        """
        named = _by_name(outputs)
        changes, _, people, *_ = self._inputs(site, outputs.shape[-1] - 1, None)
        beta, k, sigma = (np.reshape(p[name], (-1, 1)) for name in ("beta", "k", "sigma"))
        # The rules infect from a patient's first day. The paper's R leaves that day out.
        days_latent = sum((1 - sigma) ** age for age in range(self.latent_days))
        contacts = np.where(changes[:, 1, -1] > 0, k, self.contacts)
        susceptible_share = np.maximum(1 - named["infections"] / people, 0)
        last = {name: named[name][:, -1] for name in ("latent", "self_healed")}
        return last | {"Rt": contacts * beta * days_latent * susceptible_share}

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        """Check a scenario, and warn of each parameter whose change affects no fitted signal.

        That includes k, the contacts under containment, if the scenario ends before containment.
        """
        changed = {*mlsim_parameters.checked(scenario).scale, *scenario.set}
        idle = changed & self._unused(signals)
        dates = regional.all_values(self.containment)
        if scenario.end and "contained" not in changed and f"{scenario.end:%Y-%m-%d}" < min(dates):
            idle |= changed & {"k"}
        return [
            f"In {scenario.name!r}, {name} changes nothing: no fitted signal depends on it then."
            for name in sorted(idle)
        ]

    def containment_moved(self, days: int) -> Scenario:
        """The scenario in which containment begins on another day.

        Parameters
        ----------
        days
            How much later; or, if negative, earlier.
        """
        return mlsim_parameters.moved(self.containment, days)

    def _values(self, parameters: Mapping[Any, Any], optional: Sequence[str]) -> xr.DataArray:
        """Gather and check the parameters to simulate with. The `optional` ones default to 0."""
        box = BOXES[self.box].box if self.box else {}
        zeros = dict.fromkeys(optional if self.arrivals else [*optional, "k_travel"], 0.0)
        values = batch.gathered(self, parameters, **{**box, **zeros})
        mlsim_parameters.check_values(values.values)
        return values

    def _checked(self, scenario: Scenario | str | None) -> Scenario | None:
        """Parse a scenario, and refuse one that MLSim cannot follow."""
        return None if scenario is None else mlsim_parameters.checked(Scenario.of(scenario))

    def simulate(
        self, parameters: Mapping[Any, Any], dates: Any, *, scenario: Scenario | str | None = None
    ) -> xr.Dataset:
        """Cumulative `confirmed`, `deaths`, `recovered`, `self_healed` and `infections`, and the
        current `latent`. `new` and `cumulative` are the confirmed.

        Parameters
        ----------
        parameters
            beta, k, gamma, delta, i0, sigma and theta, and with arrivals k_travel: as numbers,
            lists, or DataArrays such as a posterior. Without delta and theta there are no deaths or
            recovered.
        dates, scenario
            The dates to give, and any change to run under. Day 0 is `start`, or that of a posterior
            or estimate, or else the first date.
        """
        if self.population is None and (people := as_estimated(parameters, "population")):
            return replace(self, population=people).simulate(parameters, dates, scenario=scenario)
        outcomes = any(name in parameters or name in self.priors for name in ("delta", "theta"))
        values = self._values(parameters, () if outcomes else ("delta", "theta"))

        def run(site: Site, days: int, matrix: Array) -> dict[str, Array]:
            outputs = self.runner(site, days, self._checked(scenario))(matrix, np.empty(0))
            named = _by_name(outputs)
            return named | {"new": np.diff(outputs[:, 0]), "cumulative": named["confirmed"].copy()}

        result = batch.by_date(self, values, dates, run)
        return result if outcomes else result.drop_vars(["deaths", "recovered"])

    def travellers(
        self, parameters: Mapping[Any, Any], until: Any, *, scenario: Scenario | str | None = None
    ) -> xr.DataArray:
        """The latent patients who leave each day from the warm-up on. The model needs a `start`.

        A share of these is another region's `arrivals`.

        Parameters
        ----------
        parameters, until, scenario
            As for `simulate`, with the last date in place of the dates.
        """
        from bayesepi.models.simulated import queues

        if not isinstance(self.start, str) or self.outflow is None:
            raise InputError("To count its travellers, give the model one start and an outflow.")
        start, last = pd.Timestamp(self.start), as_date(until, "until")
        dates = pd.date_range(start - pd.Timedelta(days=self.latent_days - 1), max(last, start))

        def run(site: Site, days: int, matrix: Array) -> dict[str, Array]:
            site, days = site._replace(start=start), days - self.latent_days + 1
            changes, travel, people, *rest = self._inputs(site, days, self._checked(scenario))
            outputs, warm_up = queues.run(matrix, changes, travel, people, *rest)
            latent = np.hstack([warm_up, outputs[:, OUTPUTS.index("latent"), 1:-1]])
            return {"travellers": latent * np.minimum(travel[0] / people, 1)}

        values = self._values(parameters, ("delta", "theta")).drop_vars("start", errors="ignore")
        return batch.by_date(replace(self, start=None), values, dates, run)["travellers"]

    @property
    def meanings(self) -> Mapping[str, str]:
        return {**super().meanings, **description.MLSIM_MEANINGS}

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        return description.uncounted(fit)

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        """Return the report's account of MLSim, with the region's date of containment."""
        containment = phrases.day(self._containment_of(region))
        rules = (
            f"The forecast comes from MLSim. The infected are latent for up to {self.latent_days} "
            "days, and only then do they infect others. Each day a share of them is quarantined, "
            f"to be confirmed within {self.quarantine_days} days; the rest heal uncounted. The "
            f"confirmed die or recover within {self.confirmed_days} days. In {region} each has "
            f"{self.contacts:g} contacts a day before {containment}, and k from then on for good."
        )
        return description.method(fit, self, region, rules)
