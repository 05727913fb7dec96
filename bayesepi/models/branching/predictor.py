"""What the branching model's draws imply. Its forecast and its final size share one run."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core import delays
from bayesepi.core.joint_predictor import JointPredictor
from bayesepi.core.paths import LOG_TRANSMISSION
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import Draws
from bayesepi.models.branching import ending, process
from bayesepi.models.branching.data import Outbreak
from bayesepi.models.branching.joint import INFECTIOUSNESS, BranchingJoint
from bayesepi.models.branching.process import Chains, Offspring
from bayesepi.models.branching.settings import REPORTED_SHARE
from bayesepi.models.growth.predictor import read_wave
from bayesepi.probability.algebra import NUMPY
from bayesepi.seeds import stream

# The days for which a draw is followed, and those of them on which new introductions join it.
DAYS_FOLLOWED = 364
DAYS_OF_INTRODUCTIONS = 28


class Simulation(NamedTuple):
    """All `cases`, and the `reports` that they finally give. Both are over (day, draw)."""

    cases: Array
    reports: Array


class BranchingPredictor(JointPredictor[BranchingJoint]):
    """Arrays over days count them as the process does, but for a `trajectory`'s."""

    def __init__(self, joints: Sequence[BranchingJoint], draws: Callable[[str], Draws]) -> None:
        super().__init__(joints, draws)
        self.days = joints[0].days
        self.over = lru_cache(maxsize=64)(self._over)
        self._expected = lru_cache(maxsize=2)(self._expected_cases)

    def first_day(self, region: str, signal: str) -> int:
        return self.rows[region, signal].first_day

    def _place(self, region: str) -> slice:
        """Where a region lies among those of its joint."""
        index = self.home[region].regions.index(region)
        return slice(index, index + 1)

    def outbreak(self, region: str) -> Outbreak:
        """A region's figures."""
        outbreak: Outbreak = self.home[region].outbreaks[self._place(region).start]
        return outbreak

    def _shaped(self, region: str) -> dict[str, Array]:
        """A region's draws over (draw, 1, entry), as the joint's methods take them."""
        joint, values = self.home[region], self.values(region)
        p = joint.effects.of_draws([values], list(joint.settings[0]))
        if INFECTIOUSNESS in values:
            p[INFECTIOUSNESS] = values[INFECTIOUSNESS][:, None]
        return p

    def _by_draw(self, region: str, values: Array) -> Array:
        """Values over (…, 1, entry) as a contiguous array over (entry, draw)."""
        count = len(self.values(region)["R"])
        return np.broadcast_to(values, (count, 1, values.shape[-1]))[:, 0].T.copy()

    def _reproduction(self, region: str, days: int, future: Future | None) -> Array:
        """Rt by the offspring's own date, over (draw, 1, day)."""
        joint, p, future = self.home[region], self._shaped(region), future or Future(0)
        if self.drawn:
            # A model that was changed in PyMC has its own, whose first date is the second day.
            named = self.values(region)[LOG_TRANSMISSION]
            day = (np.arange(days) - 1).clip(0, named.shape[1] - 1)
            return np.asarray(joint.reproduction(named[:, None, day], NUMPY))
        given = joint.with_first_rt(p), days, future.seed, future.scenario, [region], "branching"
        log_transmission = joint.log_transmission(p, joint.effects.on_days(*given), NUMPY)
        return np.asarray(joint.reproduction(log_transmission, NUMPY))

    def _offspring(self, region: str, days: int, future: Future | None) -> Offspring:
        values, pmf = self.values(region), self.home[region].pmf(self._shaped(region), NUMPY)
        return Offspring(
            self._by_draw(region, self._reproduction(region, days, future)),
            self._by_draw(region, pmf),
            values.get("k", np.full(len(values["R"]), np.inf)),
        )

    def _expected_cases(self, region: str) -> Array:
        """Λ on the fitted days, over (draw, 1, day)."""
        given = self._shaped(region), self._reproduction(region, self.days, None), self.days
        return np.asarray(self.home[region].expected_cases(*given, NUMPY, self._place(region)))

    def _share(self, region: str) -> Array:
        """The share of cases that is ever reported, over (draw,)."""
        values = self.values(region)
        return values.get(REPORTED_SHARE, np.ones(len(values["R"])))

    def _chains(self, region: str, seed: int) -> Chains:
        """The state of each draw on the last fitted day."""
        joint, p, at = self.home[region], self._shaped(region), self._place(region)
        return process.unreported_chains(
            self._offspring(region, self.days, None),
            self._by_draw(region, joint.infectiousness(p, self.days, at)),
            self._by_draw(region, self._expected(region)),
            self._by_draw(region, joint.reported_share(p, self.days, at)),
            self.outbreak(region).last_case,
            stream(seed, "unreported cases", region),
        )

    # Runs of whole cases.

    def _first_changed_day(self, future: Future) -> int:
        """The first day that is drawn afresh: a scenario may start before the counts end."""
        if future.scenario is None:
            return self.days
        last_date = self.joints[0].layout.dates[-1]
        return min(self.days - 1 + (future.scenario.start - last_date).days, self.days)

    def simulation(
        self,
        region: str,
        days: int,
        future: Future,
        *,
        start: int | None = None,
        introductions_until: int | None = None,
    ) -> Simulation:
        """So many days: as they were up to `start`, and then drawn from the process."""
        joint, outbreak, at = self.home[region], self.outbreak(region), self._place(region)
        start = self._first_changed_day(future) if start is None else start
        start, chains = max(start, outbreak.first_case + 1), self._chains(region, future.seed)
        rates = self._by_draw(region, joint.introductions(self._shaped(region), days, NUMPY, at))
        rates[days if introductions_until is None else introductions_until :] = 0
        imported = joint.by_day("imported", days, at) + joint.imports_ahead(days, at)
        surroundings = process.Surroundings(
            rates,
            imported[0],
            self.on_weekdays(region, self.signal, np.ones(rates.shape)),
            self.noise_ahead(region, self.signal).get("dispersion"),
        )
        drawn = process.run_on(
            self._offspring(region, days, future),
            chains.infectiousness[:start],
            surroundings,
            stream(future.seed, "branching", region),
        )
        # Cases that have occurred and are in no report may yet be in one.
        share, local = self._share(region), outbreak.local[:start, None]
        share_in = outbreak.share_in[:start, None]
        to_come = share * (1 - share_in) / np.maximum(1 - share * share_in, 1e-300)
        unreported = np.vstack([chains.unreported[:start], drawn])
        chance = np.vstack([to_come, np.broadcast_to(share, drawn.shape)]).clip(0, 1)
        reports = unreported
        if (share < 1).any():
            rng = stream(future.seed, "branching reports", region)
            reports = rng.binomial(unreported.astype(np.int64), chance).astype(float)
        known = np.pad(local, ((0, days - start), (0, 0)))
        return Simulation(known + unreported, known + reports)

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        """Means. Past the fitted days, the first signal has the run's whole reports instead."""
        joint, at, p = self.home[region], self._place(region), self._shaped(region)
        days -= self.first_day(region, signal)
        if future is None:
            expected = self._expected(region)
            if signal == self.signal:
                return self._by_draw(region, expected)[:days] * self._share(region)
            cases = joint.all_cases(p, expected, self.days, at)[:, 0]
        else:
            run = self.simulation(region, max(days, self.days), future)
            if signal == self.signal:
                return run.reports[:days]
            cases = run.cases.T + joint.by_day("imported", len(run.cases), at)
        return np.asarray(self._means_of(region, cases, future)(signal).T[:days])

    def _means_of(self, region: str, cases: Array, future: Future | None) -> Callable[[str], Array]:
        """From a signal to its means, given cases. Both are over (draw, day)."""
        joint, days = self.home[region], cases.shape[-1]

        def rng_of(walk: str) -> np.random.Generator:
            return stream(future.seed if future else 0, "branching", region, walk)

        p = joint.observation.of_draws(self.values(region), days, rng_of)
        return joint.means_of_streams(cases, p, days, NUMPY)

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        if signal != self.signal:
            return super().predict(region, signal, periods, rng, future)
        days = self.days_through(region, signal, periods)
        reports = self.trajectory(region, signal, days, future)
        if self.drawn:
            scaled = reports * self._change_in_pymc(region, days)
            reports = np.floor(scaled + rng.random(scaled.shape))
        return np.round(self.period_means(region, signal, reports))

    def _change_in_pymc(self, region: str, days: int) -> Array:
        """A changed model's `expected` reports over those that its transmission gives, by day."""
        changed, joint = self.daily(region, self.signal, days), self.home[region]
        given = self._shaped(region), self._reproduction(region, len(changed), None), len(changed)
        own = self._by_draw(region, joint.expected_cases(*given, NUMPY, self._place(region)))
        own = self.on_weekdays(region, self.signal, own * self._share(region))
        return np.asarray(changed / np.maximum(own, 1e-300))

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        if signal != self.signal or self._first_changed_day(future) == self.days:
            return super().total_so_far(region, signal, total, future)
        outbreak = self.outbreak(region)
        change = self.simulation(region, self.days, future).reports - outbreak.local[:, None]
        return np.asarray(np.round(total + outbreak.share_in @ change))

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """The expected cases, from the state on the day before the scenario starts."""
        averted: dict[str, list[Array]] = {}
        for region, joint in self.home.items():
            days = self.days + (until - joint.layout.dates[-1]).days
            start = max(self._first_changed_day(future), self.outbreak(region).first_case + 1)
            past = self._chains(region, future.seed).infectiousness[:start]
            at, p = self._place(region), self._shaped(region)
            rates = self._by_draw(region, joint.introductions(p, days, NUMPY, at))
            imported = (joint.by_day("imported", days, at) + joint.imports_ahead(days, at))[0]
            without, under = (
                self._means_of(
                    region,
                    process.mean_run(self._offspring(region, days, one), past, rates, imported).T,
                    future,
                )
                for one in (Future(future.seed), future)
            )
            for signal, own in joint.observation.streams.items():
                if signal not in self.model.leading and (own.counts_events or own.kind == "level"):
                    averted.setdefault(signal, []).append((without(signal) - under(signal)).sum(1))
        return {name: np.column_stack(by_region) for name, by_region in averted.items()}

    def growth_rate(self, region: str) -> Array:
        reproduction, pmf, _ = self._offspring(region, self.days, None)
        return delays.growth_rate(reproduction[-1], pmf.T)

    # The end of the outbreak.

    def _over(self, region: str, seed: int) -> Array:
        """The probability that it is over, on the last date and on each later day."""
        series, lags = self.series(region, self.signal), self.home[region].lags
        by_age = np.ones(1)
        if series.late is not None:
            shares = series.late[0, ::-1].clip(0, 1)
            by_age = np.r_[shares[: np.flatnonzero(shares < 1).max(initial=-1) + 1], 1]
        return ending.probability_over(
            self._offspring(region, self.days + lags, Future(seed)),
            self._chains(region, seed),
            ending.Detection(self._share(region), by_age),
        )

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        future, series = future or Future(0), self.series(region, self.signal)
        days = self.days + DAYS_FOLLOWED
        until = self.days + DAYS_OF_INTRODUCTIONS
        run = self.simulation(region, days, future, introductions_until=until)
        first_day, lags = self.first_day(region, self.signal), self.home[region].lags
        further = run.reports[series.last_report + 1 - first_day :].sum(axis=0)
        over = self.over(region, future.seed)
        found = {
            "probability_over": over[0],
            "over_95_date": series.last_day + ending.first_day_above(over, 0.95),
            "over_99_date": series.last_day + ending.first_day_above(over, 0.99),
        }
        if self.model.describes_wave:
            end = days - (run.reports[::-1] > 0).argmax(axis=0)
            end = np.where(run.reports.any(axis=0), end, 0)
            goes_on = run.cases[-lags:].any(axis=0)
            wave = read_wave(run.reports, first_day, 1.0)
            found |= wave | {
                "final_size": series.total + self.still_to_come(series, self.signal) + further,
                "end_date": np.where(goes_on, np.nan, end + first_day),
                "further_cases": np.where(goes_on, np.nan, further),
                "probability_large": np.mean(further >= vars(self.model)["large_outbreak"]),
            }
        return {name: values + np.zeros(further.size) for name, values in found.items()}


class FromIndexCases(BranchingPredictor):
    """The prior's account of the counts: a run of the process from the index cases alone."""

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        # All signals must follow one run, so its seed is the draws' own.
        seed = int(abs(self.values(region)["R"].sum()) * 1e6) % 2**31
        run = self.simulation(region, self.days, Future(seed), start=0)
        if signal == self.signal:
            return np.round(self.window_means(region, signal, run.reports))
        daily = self._means_of(region, run.cases.T, None)(signal).T
        means = self.window_means(region, signal, self.on_weekdays(region, signal, daily))
        periods = self.observations(region, signal).periods[:, None]
        return self.noise_of(signal).draw(rng, means, periods, self.noise(region, signal))
