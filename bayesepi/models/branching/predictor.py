"""The branching model's forecasts, final size and probability that the outbreak is over.

For each posterior draw, the unreported cases so far are drawn first, and the process is then
simulated onwards in whole cases. The forecast and the final size share one such run.

Λ[t] is day t's expected cases, reported or not. A `Future` holds a forecast's seed and any
scenario.
"""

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
from bayesepi.core.scenario import Scenario
from bayesepi.models.branching import ending, process
from bayesepi.models.branching.data import Outbreak
from bayesepi.models.branching.joint import BranchingJoint
from bayesepi.models.branching.names import INFECTIOUSNESS, REPORTED_SHARE
from bayesepi.models.branching.process import Offspring
from bayesepi.models.branching.unreported import Chains, Reported, drawn_chains
from bayesepi.models.growth.predictor import read_key_dates
from bayesepi.probability.algebra import NUMPY
from bayesepi.seeds import stream

# The chains under way are followed for so many days after the counts, to find their end.
DAYS_FOLLOWED = 364
# The final size includes the chains that new introductions start within so many days.
_FORECAST_DAYS = 28
# Past so many further cases, and so many times those so far, immunity and measures would decide
# the end. The model knows nothing of them, so such a draw counts as one that goes on.
_UNBOUNDED_CASES = 10_000
_UNBOUNDED_FACTOR = 10


class Simulation(NamedTuple):
    """All local `cases` of a run, and the `reports` that they finally give. Shape (day, draw)."""

    cases: Array
    reports: Array


class BranchingPredictor(JointPredictor[BranchingJoint]):
    """Simulates each region's outbreak from the posterior draws.

    Days are numbered as in the process, from the empty day before the fitted ones. Only the `days`
    given to `trajectory` are counted from the series' day 0.

    `over(region, seed)` gives the probability that the outbreak is over, from the last date on.
    """

    def __init__(self, joints: Sequence[BranchingJoint], draws: Callable[[str], Draws]) -> None:
        super().__init__(joints, draws)
        self.days = joints[0].days
        self.over = lru_cache(maxsize=64)(self._probability_over)
        self._chains = lru_cache(maxsize=1)(self._draw_chains)
        self._expected = lru_cache(maxsize=2)(self._expected_cases)

    def first_day(self, region: str, signal: str) -> int:
        return self.rows[region, signal].first_day

    def outbreak(self, region: str) -> Outbreak:
        """A region's observed cases, day by day."""
        outbreak: Outbreak = self.joint_of_region[region].outbreaks[self._place(region).start]
        return outbreak

    def _shaped(self, region: str) -> dict[str, Array]:
        """A region's draws with shape (draw, 1, entry), as the joint's methods take them."""
        joint, values = self.joint_of_region[region], self.values(region)
        p = joint.effects.stacked_draws([values], list(joint.settings[0]))
        if INFECTIOUSNESS in values:
            p[INFECTIOUSNESS] = values[INFECTIOUSNESS][:, None]
        return p

    def _by_draw(self, region: str, values: Array) -> Array:
        """Rearrange values of shape (…, 1, entry) as a contiguous array of shape (entry, draw)."""
        count = len(self.values(region)["R"])
        return np.broadcast_to(values, (count, 1, values.shape[-1]))[:, 0].T.copy()

    def _reproduction(self, region: str, days: int, future: Future | None) -> Array:
        """R[t] by the offspring's own date, under any scenario. Shape (draw, 1, day)."""
        joint = self.joint_of_region[region]
        p = self._shaped(region)
        future = future or Future(0)
        if self.drawn:
            # A model that was changed in PyMC has log Rt among its draws, from the process's day 1.
            drawn_log_rt = self.values(region)[LOG_TRANSMISSION]
            day = (np.arange(days) - 1).clip(0, drawn_log_rt.shape[1] - 1)
            return np.asarray(joint.reproduction(drawn_log_rt[:, None, day], NUMPY))

        def under(scenario: Scenario | None) -> Array:
            log_factor = joint.effects.on_days(
                joint.with_first_rt(p), days, future.seed, scenario, [region], "branching"
            )
            log_transmission = joint.log_transmission(p, log_factor, NUMPY)
            return np.asarray(joint.reproduction(log_transmission, NUMPY))

        reproduction = under(future.scenario)
        if future.scenario and joint.model.reporting_delay and not joint.model.effects:
            # With no effects R is fitted by the date of report, but a scenario acts on infections.
            unchanged = under(None)
            factor = reproduction / np.maximum(unchanged, 1e-300)
            delayed = NUMPY.convolve(factor, delays.pmf(joint.model.reporting_delay))
            return np.asarray(unchanged * delayed)
        return reproduction

    def _offspring(self, region: str, days: int, future: Future | None) -> Offspring:
        """R[t], the serial interval's pmf and k of each draw, for so many days."""
        values = self.values(region)
        pmf = self.joint_of_region[region].pmf(self._shaped(region), NUMPY)
        return Offspring(
            self._by_draw(region, self._reproduction(region, days, future)),
            self._by_draw(region, pmf),
            values.get("k", np.full(len(values["R"]), np.inf)),
        )

    def _expected_cases(self, region: str) -> Array:
        """Λ, the expected cases on the fitted days. Shape (draw, 1, day)."""
        joint, p, at = self.joint_of_region[region], self._shaped(region), self._place(region)
        reproduction = self._reproduction(region, self.days, None)
        return np.asarray(joint.expected_cases(p, reproduction, self.days, NUMPY, at))

    def _reported_share(self, region: str) -> Array:
        """The share of cases that is ever reported. Shape (draw,)."""
        values = self.values(region)
        return values.get(REPORTED_SHARE, np.ones(len(values["R"])))

    def _draw_chains(self, region: str, seed: int) -> Chains:
        """Draw the unreported cases, and the infectiousness of all cases, on the fitted days."""
        joint, p, at = self.joint_of_region[region], self._shaped(region), self._place(region)
        offspring = self._offspring(region, self.days, None)
        outbreak = self.outbreak(region)
        introductions = joint.with_index_cases(p, self.days, NUMPY, at)
        # An introduction after the last case would start another outbreak, and not prolong this.
        introductions = introductions * (np.arange(self.days) <= outbreak.last_case)
        reported = Reported(
            outbreak.local[:, None],
            self._by_draw(region, joint.infectiousness(p, self.days, at)),
            self._by_draw(region, joint.reported_share(p, self.days, at)),
            self._by_draw(region, self._expected(region)),
            self._by_draw(region, introductions),
        )
        reproduction = offspring.reproduction * ~outbreak.first_report[:, None]
        rng = stream(seed, "unreported cases", region)
        return drawn_chains(offspring._replace(reproduction=reproduction), reported, rng)

    # Runs of whole cases.

    def _first_changed_day(self, future: Future) -> int:
        """The first day that is drawn afresh: a scenario may start before the counts end."""
        if future.scenario is None:
            return self.days
        last_date = self.joints[0].layout.dates[-1]
        return min(self.days - 1 + (future.scenario.start - last_date).days, self.days)

    def _run(self, region: str, days: int, future: Future, start: int, *, new: bool) -> Simulation:
        """Simulate one of the outbreak's two parts, from day `start` until there are `days` days.

        With `new` false, it is the chains under way on that day, together with the cases before it.
        With `new` true, it is the chains that later introductions and imports start. The two parts
        are independent, and add up to the outbreak.
        """
        joint, outbreak, at = (
            self.joint_of_region[region],
            self.outbreak(region),
            self._place(region),
        )
        start = max(start, outbreak.first_case + 1)
        chains = self._chains(region, future.seed)
        rates = self._by_draw(region, joint.introductions(self._shaped(region), days, NUMPY, at))
        imported = joint.imports(days, at)
        surroundings = process.Surroundings(
            rates * new,
            imported[0] * new,
            self.on_weekdays(region, self.signal, np.ones(rates.shape)),
            self.noise_ahead(region, self.signal).get("dispersion"),
        )
        label = "new chains" if new else "chains"
        drawn = process.run_on(
            self._offspring(region, days, future),
            chains.infectiousness[:start] * (not new),
            surroundings,
            stream(future.seed, label, region),
        )
        reports = unreported = np.vstack([chains.unreported[:start] * (not new), drawn])
        if ((share := self._reported_share(region)) < 1).any():
            # Cases that have occurred and are in no report may yet be in one.
            # `to_come` is P(a case is ever reported | it is not reported yet).
            share_in = np.pad(outbreak.share_in[:start], (0, days - start))[:, None]
            to_come = share * (1 - share_in) / np.maximum(1 - share * share_in, 1e-300)
            rng = stream(future.seed, label, "reports", region)
            reports = rng.binomial(unreported.astype(np.int64), to_come.clip(0, 1)).astype(float)
        known = np.pad(outbreak.local[:start] * (not new), (0, days - start))[:, None]
        return Simulation(known + unreported, known + reports)

    def simulation(
        self, region: str, days: int, future: Future, start: int | None = None
    ) -> Simulation:
        """Simulate the whole outbreak: as it was before day `start`, and by the process from then.

        By default `start` is the day after the counts, or the start of an earlier scenario.
        """
        start = self._first_changed_day(future) if start is None else start
        old, new = (self._run(region, days, future, start, new=new) for new in (False, True))
        return Simulation(old.cases + new.cases, old.reports + new.reports)

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        """A signal's daily means, with shape (day, draw).

        With a `future`, the process is simulated, and the first signal's values are whole reports.
        """
        joint, at, p = self.joint_of_region[region], self._place(region), self._shaped(region)
        days -= self.first_day(region, signal)
        if future is None:
            expected = self._expected(region)
            if signal == self.signal:
                means = joint.expected_reports(p, expected, self.days, at)
                return self._by_draw(region, means)[:days]
            cases = joint.all_cases(p, expected, self.days, at)[:, 0]
        else:
            run = self.simulation(region, max(days, self.days), future)
            if signal == self.signal:
                return run.reports[:days]
            cases = run.cases.T + joint.imports(len(run.cases), at)
        return np.asarray(self._stream_means(region, cases, future)(signal).T[:days])

    def _stream_means(
        self, region: str, cases: Array, future: Future | None
    ) -> Callable[[str], Array]:
        """A function from a signal's name to its means, given `cases`. Both are (draw, day)."""
        joint, days = self.joint_of_region[region], cases.shape[-1]

        def rng_of(walk: str) -> np.random.Generator:
            return stream(future.seed if future else 0, "branching", region, walk)

        p = joint.observation.shaped_draws(self.values(region), days, rng_of)
        return joint.means_of_streams(cases, p, days, NUMPY)

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Draw a signal's next `periods` reports. Those of cases come straight from the process."""
        if signal != self.signal:
            return super().predict(region, signal, periods, rng, future)
        days = self.days_through(region, signal, periods)
        reports = self.trajectory(region, signal, days, future)
        if self.drawn:
            scaled = reports * self._change_in_pymc(region, days)
            # Rounding at random keeps the mean.
            reports = np.floor(scaled + rng.random(scaled.shape))
        return np.round(self.period_means(region, signal, reports))

    def _change_in_pymc(self, region: str, days: int) -> Array:
        """The factor by which a user's change to the PyMC model scales the expected reports.

        It is that model's `expected` over the reports that its Rt alone implies. Shape (day, draw).
        """
        joint, p, at = self.joint_of_region[region], self._shaped(region), self._place(region)
        changed = self.daily(region, self.signal, days)
        reproduction = self._reproduction(region, len(changed), None)
        expected = joint.expected_cases(p, reproduction, len(changed), NUMPY, at)
        reports = self._by_draw(region, expected) * self._reported_share(region)
        unchanged = self.on_weekdays(region, self.signal, reports)
        return np.asarray(changed / np.maximum(unchanged, 1e-300))

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        """The total reported so far, simulated again if a scenario starts within the counts."""
        if signal != self.signal or self._first_changed_day(future) == self.days:
            return super().total_so_far(region, signal, total, future)
        outbreak = self.outbreak(region)
        change = self.simulation(region, self.days, future).reports - outbreak.local[:, None]
        return np.asarray(np.round(total + outbreak.share_in @ change))

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """Each signal's expected total to `until`, less that under the scenario: (draw, region).

        Both runs are of the process's mean, from the state on the day before the scenario starts.
        """
        averted: dict[str, list[Array]] = {}
        for region, joint in self.joint_of_region.items():
            days = self.days + (until - joint.layout.dates[-1]).days
            start = max(self._first_changed_day(future), self.outbreak(region).first_case + 1)
            past = self._chains(region, future.seed).infectiousness[:start]
            at, p = self._place(region), self._shaped(region)
            rates = self._by_draw(region, joint.introductions(p, days, NUMPY, at))
            imported = joint.imports(days, at)[0]
            means = []
            for run in (Future(future.seed), future):
                cases = process.mean_run(self._offspring(region, days, run), past, rates, imported)
                means.append(self._stream_means(region, cases.T, future))
            without, under = means
            for signal, its_stream in joint.observation.streams.items():
                if signal not in self.model.leading and (
                    its_stream.counts_events or its_stream.kind == "level"
                ):
                    averted.setdefault(signal, []).append((without(signal) - under(signal)).sum(1))
        return {name: np.column_stack(by_region) for name, by_region in averted.items()}

    def growth_rate(self, region: str) -> Array:
        """The daily growth rate r at the latest R, which solves R Σ_s g[s] exp(−r s) = 1."""
        reproduction, pmf, _ = self._offspring(region, self.days, None)
        return delays.growth_rate(reproduction[-1], pmf.T)

    # The end of the outbreak.

    def _probability_over(self, region: str, seed: int) -> Array:
        """P(the outbreak is over) on the last date and on each later day. Shape (day,)."""
        series = self.series(region, self.signal)
        lags = self.joint_of_region[region].lags
        by_age = np.ones(1)
        if series.late is not None:
            # The share that has come in, from the latest report back to the first complete one.
            shares = series.late[0, ::-1].clip(0, 1)
            by_age = np.r_[shares[: np.flatnonzero(shares < 1).max(initial=-1) + 1], 1]
        return ending.probability_over(
            self._offspring(region, self.days + lags, Future(seed)),
            self._chains(region, seed),
            ending.Detection(self._reported_share(region), by_age),
        )

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """The probability of being over, its key dates, and the size, peak and end. Each by draw.

        Dates are the series' day numbers. A probability is the same in every draw.
        """
        future = future or Future(0)
        series = self.series(region, self.signal)
        over = self.over(region, future.seed)
        quantities = {
            "probability_over": over[0],
            "over_95_date": series.last_day + ending.first_day_above(over, 0.95),
            "over_99_date": series.last_day + ending.first_day_above(over, 0.99),
            **(self._size_peak_and_end(region, future) if self.model.describes_wave else {}),
        }
        # Adding zeros gives a single number an entry for each draw.
        return {
            name: values + 0 * self._reported_share(region) for name, values in quantities.items()
        }

    def _size_peak_and_end(self, region: str, future: Future) -> dict[str, Any]:
        """The final size, peak and end of the chains under way, which are followed for a year.

        A draw that goes on has no peak and no end, and its size is that of the next four weeks.
        """
        series = self.series(region, self.signal)
        first_day = self.first_day(region, self.signal)
        run = self._run(region, self.days + DAYS_FOLLOWED, future, self.days, new=False)
        forecast_end = self.days + _FORECAST_DAYS
        after_reports = series.last_report + 1 - first_day
        further = run.reports[after_reports:].sum(axis=0)
        goes_on = run.cases[-self.joint_of_region[region].lags :].any(axis=0)
        goes_on |= further > max(_UNBOUNDED_CASES, _UNBOUNDED_FACTOR * series.total)
        # A final size must hold the forecast's total, which has new chains too.
        size = self._run(region, forecast_end, future, self.days, new=True).reports.sum(axis=0)
        size += np.where(goes_on, run.reports[after_reports:forecast_end].sum(axis=0), further)
        # It holds the cases of the days that have no report, too.
        missing = np.flatnonzero(series.unreported(series.last_report)) - first_day
        size += run.reports[missing[missing > self.outbreak(region).first_case]].sum(axis=0)
        # The peak may lie before the days that were fitted.
        whole = self.outbreak(region).series[self.signal]
        earlier = np.nan_to_num(whole.daily()[: max(first_day + 1, 0), None])
        daily = np.vstack([earlier.repeat(further.size, axis=1), run.reports[1:]])
        day_zero = first_day + 1 - len(earlier)
        days_since_case = (daily[::-1] > 0).argmax(axis=0)
        last_case = np.where(daily.any(axis=0), len(daily) - 1 - days_since_case, 0)
        if_ended = read_key_dates(daily, day_zero, 1.0) | {
            "end_date": day_zero + last_case + 1,
            "further_cases": further,
        }
        return {name: np.where(goes_on, np.nan, draws) for name, draws in if_ended.items()} | {
            "final_size": series.total + self.still_to_come(series, self.signal) + size,
            "probability_large": np.mean(
                further >= self.joint_of_region[region].model.large_outbreak
            ),
        }


class FromIndexCases(BranchingPredictor):
    """The prior predictive distribution, in which the process runs from the index cases alone."""

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        """Simulate a signal's reports over the fitted days. Shape (report, draw)."""
        # All signals must follow one run, so its seed is the draws' own.
        seed = int(abs(self.values(region)["R"].sum()) * 1e6) % 2**31
        run = self.simulation(region, self.days, Future(seed), start=0)
        if signal == self.signal:
            return np.round(self.window_means(region, signal, run.reports))
        daily = self._stream_means(region, run.cases.T, None)(signal).T
        means = self.window_means(region, signal, self.on_weekdays(region, signal, daily))
        periods = self.observations(region, signal).periods[:, None]
        return self.noise_of(signal).draw(rng, means, periods, self.noise(region, signal))
