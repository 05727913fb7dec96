"""Forecasts from the learned model's draws, jointly over regions and four weeks at a time.

A root is (a week's count + 0.5)^¼, and a region's record is its highest root so far.
"""

from functools import cached_property
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import Draws
from bayesepi.models.autoregression.by_steps import StepPredictor
from bayesepi.models.autoregression.panel import Panel
from bayesepi.models.learned import updating
from bayesepi.models.learned.experience import NU, TwoPieceT, correlated_deviates
from bayesepi.models.learned.features import WEEKS_AHEAD, LearnedState, to_count
from bayesepi.models.learned.lagging import caught_up
from bayesepi.models.learned.updating import NetworkSettings
from bayesepi.seeds import stream

# A root is capped at this multiple of the record, which is a factor of 10,000 in counts.
_MAX_RECORD_FACTOR = 10.0


def run(
    state: LearnedState,
    last: Any,
    weeks: int,
    p: Draws,
    source: NetworkSettings,
    rng: np.random.Generator | None,
    excess: Array,
) -> Array:
    """Simulate roots over (draw, region, week), for `weeks` weeks after the `last` date.

        root[t + h] = root[t] + record × (networks' median + terms · coefficient + noise)
                      + excess · indicator_coefficient

    The first block of four weeks starts from `state`, and each later one from the end of the one
    before. Roots are clipped between that of a zero count and `_MAX_RECORD_FACTOR` times the
    starting record. The noise is a two-piece Student-t, correlated over regions and over a block's
    weeks. With no `rng`, there is none.

    Parameters
    ----------
    p
        Draws of `coefficient` and any `indicator_coefficient`, over (draw, week ahead, term), and
        of `noise_factor`, which scales the noise. `calendar_chance` is the probability of each
        calendar of seasons (none, north, south), and only its first draw is read.
    source
        The edition of the pretrained networks, and the weight of their forecasts that see last
        year's levels.
    excess
        The leading indicators' recent rise above the counts on the last date, in roots, over
        (region, term). It moves only the first block.
    """
    calendar_pmf = p["calendar_chance"][0]
    highest = _MAX_RECORD_FACTOR * state.record[..., None]
    blocks = []
    for done in range(0, weeks, WEEKS_AHEAD):
        dates = [np.datetime64(last, "D") + np.timedelta64(7 * done, "D")]
        learnt = updating.averaged(
            updating.by_calendar(state, dates, source, calendar_pmf), calendar_pmf
        )
        terms = updating.design(state, dates, learnt.median)
        changes = learnt.median + np.einsum(
            "...rhi,...hi->...rh", terms, p["coefficient"], optimize=True
        )
        if excess.size and not done:
            shift = np.einsum("ri,dhi->drh", excess, p["indicator_coefficient"])
            changes = changes + shift / state.record[..., None]
        if rng is not None:
            shared = rng.standard_normal((len(changes), 1, WEEKS_AHEAD))
            regional = rng.standard_normal(changes.shape)
            deviates = correlated_deviates(shared, regional) * p["noise_factor"][:, None, None]
            changes = learnt._replace(median=changes).at(deviates)
        blocks.append(
            np.clip(state.roots[..., -1:] + state.record[..., None] * changes, 0.5**0.25, highest)
        )
        state = state.after(blocks[-1]) if done + WEEKS_AHEAD < weeks else state
    return np.concatenate(blocks, axis=-1)[..., :weeks]


class LearnedPredictor(StepPredictor):
    """The learned model's forecasts, and its replicates of each past week."""

    tails = NU

    def __init__(self, panel: Panel, draws: Draws, source: NetworkSettings, excess: Array) -> None:
        """Store the draws, and compute the networks' input state at each of the panel's weeks.

        `draws` and `source` are the `p` and `source` of `run`. `excess` is the leading indicators'
        recent rise above the counts, over (week, region, term), with no terms if there are none.
        """
        super().__init__(panel, draws)
        self.excess = excess
        self.source = source
        self.states = updating.states(panel)

    @cached_property
    def _learnt(self) -> TwoPieceT:
        """The networks' uncorrected forecast from every week, over (week, region, week ahead)."""
        calendar_pmf = self.p["calendar_chance"][0]
        return updating.averaged(
            updating.by_calendar(self.states, self.panel.dates, self.source, calendar_pmf),
            calendar_pmf,
        )

    @cached_property
    def _terms(self) -> Array:
        """The correction's covariates one week ahead, over (week, region, term)."""
        return updating.design(self.states, self.panel.dates, self._learnt.median)[:, :, 0]

    def _next_step(self, region: str, steps: Array, deviates: Array) -> Array:
        """Return the region's count one week after each of the weeks `steps`, shape (week, draw).

            root[t + 1] = root[t] + record[t] × (q[t] + terms[t] · coefficient)
                          + excess[t] · indicator_coefficient

        q is the networks' two-piece Student-t change, taken at `deviates` × noise_factor. The
        deviates are standard Student-t values, so zeros give the median.
        """
        at = steps, self.places[region]
        learnt = TwoPieceT(*(part[at][:, :1] for part in self._learnt))
        changes = (
            learnt.at(deviates * self.p["noise_factor"])
            + self._terms[at] @ self.p["coefficient"][:, 0].T
        )
        roots = self.states.roots[at][:, -1:] + self.states.record[at][:, None] * changes
        if self.excess.size:
            roots = roots + self.excess[at] @ self.p["indicator_coefficient"][:, 0].T
        return to_count(roots)

    def _run(self, seed: int, steps: int) -> Array:
        """Simulate counts over (draw, region, week): the table's last week, then `steps` more.

        If no region's count is known in the table's last weeks, the simulation starts before them,
        by up to three weeks. A region that lags behind the others has its missing weeks imputed
        first. The error of that imputation is one Student-t shift of all its roots.
        """
        # The weeks run backwards from the last, so `back` counts the unknown ones at the end. The
        # table's first week is left out, so that there is always one to start from.
        is_unknown = np.isnan(self.panel.counts[:, :0:-1][:, : WEEKS_AHEAD - 1]).all(axis=0)
        back = int(np.cumprod(is_unknown).sum())
        week = self.panel.dates.size - 1 - back
        rng = stream(seed, "learned")
        start, imputation_scale = caught_up(self.panel, self.states, week, self.p, self.source)
        last = self.panel.dates[week]
        excess = self.excess[week]
        roots = run(start, last, back + steps, self.p, self.source, rng, excess)
        # The starting week goes in front. Adding zeros broadcasts it over the draws.
        roots = np.concatenate([start.roots[..., -1:] + 0 * roots[..., :1], roots], axis=-1)
        if imputation_scale.any():
            roots = roots + (imputation_scale * rng.standard_t(NU, roots.shape[:2]))[..., None]
        return np.round(to_count(roots[..., back:])).clip(0, 1e15)
