"""The ensemble: models that are fitted separately, and whose forecasts are combined by weight."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any, Self, cast

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import statements
from bayesepi.core.capabilities import FollowsChains, LearnsFromHistory
from bayesepi.core.cautions import Check
from bayesepi.core.diseases import Disease
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Estimation, FitEach, Model, Part
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import KEY_QUANTITIES
from bayesepi.core.scenario import Scenario
from bayesepi.core.settings import by_region
from bayesepi.counts.dataset import choose_signal, period_of
from bayesepi.counts.rates import as_counts, ceiling_of
from bayesepi.errors import InputError, listing
from bayesepi.inference.sampling import NUTS, PYMC, Sampling
from bayesepi.models.any_indicator import TakesAnyIndicator
from bayesepi.models.curve.families import Gaussian, Gompertz, ReversedGompertz
from bayesepi.models.ensemble.fitting import combined
from bayesepi.models.ensemble.handover import checked_handover, handover_in_words
from bayesepi.models.ensemble.predictor import EnsemblePredictor, WithYoungShare, member_seeds
from bayesepi.models.ensemble.replicates import MemberDraws, SameReports
from bayesepi.models.growth.model import Growth


def own_counts(member: Model, counts: xr.Dataset) -> xr.Dataset:
    """Select a member's signals from the ensemble's counts: the first one, and its indicators."""
    return counts[[next(iter(counts.data_vars)), *member.leading]]


def _takes_signals(member: Model) -> bool:
    """Whether a member may ask for signals beside the main one.

    Branching models and models of a long series may. Other models of a wave may not.
    """
    return isinstance(member, FollowsChains) or not member.describes_wave


@dataclass(frozen=True, init=False)
class Ensemble(Model):
    """Models that are fitted apart, and forecast together in proportion to their weights.

    Models of a wave, which have a peak and a final size, are mixed: each draw is one member's. With
    a model of a long series among them, the members' quantiles are averaged instead, which scores
    better there.

    Parameters
    ----------
    members
        The models.
    weights
        One for each member, scaled to sum to 1. By default they are equal.
    spread
        What the forecast's width is multiplied by, in fourth roots. Not for models of a wave.
    young
        The weight of a further member, `Growth()`, which joins where counts are daily or weekly.
    sizes, ceiling
        For a rate or a share, which the members fit as pseudo-counts: size × the rate, or size ×
        share / (1 − share / ceiling). `sizes` has a number for each region by name. `ceiling` is
        one number: 1 for a share, 100 for a percentage, and None for a rate.
    handover
        `(days, odds)`, if the last member is for the months ahead. Its entry in `weights` is then
        0. Its odds against the rest are odds × min(days ahead / days, 1)⁴ × (their interval's width
        / its own)⁴, and never fall as the horizon grows.
    reason, notes
        Why it was chosen, for the report; and what its user is to be told when it is fitted.

    Examples
    --------
    >>> be.models.Ensemble([be.models.Gompertz(), be.models.Richards()], weights=[3, 1]).weights
    (0.75, 0.25)
    """

    name = "ensemble"

    members: tuple[Model, ...]
    weights: tuple[float, ...]
    spread: float
    young: float
    sizes: Any
    ceiling: Any
    handover: tuple[float, float] | None
    reason: str = field(compare=False)
    notes: tuple[str, ...] = field(compare=False)

    def __init__(
        self,
        members: Sequence[Model],
        weights: Sequence[float] | None = None,
        *,
        spread: float = 1.0,
        young: float = 0.0,
        sizes: Mapping[str, float] | None = None,
        ceiling: float | None = None,
        handover: Sequence[float] | None = None,
        reason: str = "",
        notes: Sequence[str] = (),
    ) -> None:
        if not (isinstance(spread, Real) and 0 < spread < math.inf):
            raise InputError(f"The spread is {spread!r}, but must be a number above zero.")
        if not (isinstance(young, Real) and 0 <= young <= 1):
            raise InputError(f"young is {young!r}, but must be from 0 to 1.")
        self._set(young=float(young), spread=float(spread), reason=str(reason), notes=tuple(notes))
        if not members or not all(isinstance(member, Model) for member in members):
            raise InputError(
                "An ensemble needs a list of models, such as [Boltzmann(), Gompertz()]."
            )
        if any(isinstance(member, Ensemble) for member in members):
            raise InputError("An ensemble cannot hold another. List its members instead.")
        for member in (member for member in members if not member.joins_ensembles):
            raise InputError(
                f"An ensemble cannot hold the {member.title}: it is fitted by an engine of its "
                "own, which cannot run beside the others."
            )
        if len({member.observes_totals for member in members}) > 1:
            raise InputError(
                "An ensemble's members must all describe new counts, or all running totals. "
                "Give them the same noise, other than gaussian."
            )
        shares = [1.0] * len(members) if weights is None else [float(w) for w in weights]
        if handover is not None:
            shares = [*shares[:-1], 0.0]
        self._set(handover=checked_handover(handover, members))
        must_be_positive = shares if handover is None else shares[:-1]
        if len(shares) != len(members) or not all(
            0 < share < math.inf for share in must_be_positive
        ):
            raise InputError(f"Give {len(members)} positive weights, one a member, not {shares}.")
        total = math.fsum(shares)
        # Dividing again would change the last digit of weights that were saved.
        scale = 1.0 if math.isclose(total, 1, abs_tol=1e-12) else total
        self._set(members=tuple(members), weights=tuple(share / scale for share in shares))
        self._set(sizes=by_region("size", sizes), ceiling=by_region("ceiling", ceiling))
        if sizes and (young or self.describes_wave):
            raise InputError("Only models of long series take sizes.")
        if spread != 1 and self.describes_wave:
            raise InputError("A mixture of waves takes no spread: its final size could not follow.")

    def _with_members(self, members: Sequence[Model]) -> Self:
        """Return the ensemble with these members, or itself if they are the very same objects."""
        is_same = all(map(operator.is_, members, self.members))
        return self if is_same else replace(self, members=tuple(members))

    def with_covariates(self, read: Callable[[str], xr.DataArray]) -> Self:
        return self._with_members([member.with_covariates(read) for member in self.members])

    def known_on(self, date: Any) -> Self:
        return self._with_members([member.known_on(date) for member in self.members])

    def usual_draws(self, counts: xr.Dataset) -> int:
        return Sampling.draws // 2

    @property
    def title(self) -> str:
        size = len(self.members)
        return self.members[0].title if size == 1 else f"ensemble of {size} models"

    @property
    def regions_apart(self) -> bool:
        return all(member.regions_apart for member in self.members)

    @property
    def describes_wave(self) -> bool:
        return all(member.describes_wave for member in self.members)

    @property
    def sees_weeks_ahead(self) -> bool:
        return any(member.sees_weeks_ahead for member in self.members)

    @property
    def takes_indicators(self) -> bool:
        return not self.describes_wave

    @property
    def learnt_until(self) -> str:
        """The latest date in any member's training data, or "" if none was trained."""
        return max(
            (one.learnt_until for one in self.members if isinstance(one, LearnsFromHistory)),
            default="",
        )

    @property
    def takes_rates(self) -> bool:
        return bool(self.sizes) or all(member.takes_rates for member in self.members)

    def _parts(self, counts: xr.Dataset, seed: int) -> list[Part]:
        """Return each member with the counts that it takes and its seed."""
        counts = as_counts(counts, self.sizes) if self.sizes else counts
        pairs = zip(self.members, member_seeds(seed, len(self.members)), strict=True)
        return [Part(own_counts(member, counts), member, its_seed) for member, its_seed in pairs]

    def fitted(self, counts: xr.Dataset, seed: int, fit_each: FitEach) -> Fitted:
        fits = fit_each(self._parts(counts, seed))
        return combined(Part(counts, self, seed), dict(zip(self.labels, fits, strict=True)))

    def fit_predictor(self, fit: Fitted) -> Predictor:
        return WithYoungShare(fit) if self.young else EnsemblePredictor(fit)

    def wave_draws(self, fit: Fitted, region: str) -> dict[str, Array]:
        """Return draws of the wave's key quantities, including those of any `young` share."""
        of_members = super().wave_draws(fit, region)
        return (
            cast(WithYoungShare, fit.predictor).wave(region, of_members)
            if self.young
            else of_members
        )

    def prior_predictor(
        self, counts: xr.Dataset, count: int, seed: int
    ) -> tuple[xr.Dataset, Predictor]:
        """Mix the members' prior predictive draws by weight.

        The members have no parameter in common, so the Dataset holds only coordinates.
        """
        if not self.describes_wave:
            raise InputError(
                "This ensemble of long series has no prior of its own. Check one of its members: "
                f"{listing(self.labels)}."
            )
        if len(self.members) == 1:
            return self.members[0].prior_predictor(counts, count, seed)
        # Mixed draws must describe the same reports, and the growth and branching models each
        # describe their own. So use the other members if there are any, or else the branching
        # models, or else the growth models.
        is_growth = np.array([isinstance(member, Growth) for member in self.members])
        is_branching = np.array([isinstance(member, FollowsChains) for member in self.members])
        is_other = ~is_growth & ~is_branching
        if is_other.any():
            shares = np.where(is_other, self.weights, 0)
        else:
            shares = np.where(is_branching if is_branching.any() else is_growth, self.weights, 0)
        sizes = np.ceil(shares / shares.sum() * count).astype(int)
        members = []
        priors = []
        for member, size, end in zip(self.members, sizes, np.cumsum(sizes), strict=True):
            if not size:
                continue
            its_counts = own_counts(member, counts)
            start = int(end - size)
            prior, predictor = member.prior_predictor(its_counts, size, seed + start)
            members.append(MemberDraws(predictor, np.arange(start, end)))
            priors.append(prior)
        labels = priors[0][["chain", "region"]].reset_coords(drop=True)
        return labels.assign_coords(draw=np.arange(sizes.sum())), SameReports(members)

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """Return the notes on how the members were chosen, and name any signal that one loses."""
        notices = list(self.notes)
        for label, member in zip(self.labels, self.members, strict=True):
            if lost := [k for k in member.named_signals if k not in (signals[0], *member.leading)]:
                notices.append(
                    f"An ensemble forecasts one signal, so its member {label} does not fit "
                    f"{listing(lost)}. To use that too, fit the model by itself."
                )
        return notices

    @property
    def rt_basis(self) -> str:
        return self.members[0].rt_basis if len(self.members) == 1 else ""

    @property
    def labels(self) -> tuple[str, ...]:
        """A distinct name for each member."""
        names = [member.name for member in self.members]
        return tuple(
            name if names.count(name) == 1 else f"{name}-{names[: index + 1].count(name)}"
            for index, name in enumerate(names)
        )

    @property
    def leading(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for member in self.members for name in member.leading))

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """Return the main signal, and then every other that some member uses."""
        main = choose_signal(counts.drop_vars(self.leading, errors="ignore") or counts, signal)
        takers = filter(_takes_signals, self.members)
        others = [name for member in takers for name in member.signals_in(counts, main)]
        return tuple(dict.fromkeys([main, *others]))

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        """Check the signals' kinds, and put them in the form to fit, by `Model.as_fitted`.

        An indicator that only `TakesAnyIndicator` members use may be of any kind, so it is left as
        it is.
        """
        main = str(next(iter(counts.data_vars)))
        uses = {
            (name, isinstance(member, TakesAnyIndicator))
            for member in self.members
            if _takes_signals(member)
            for name in member.signals_in(counts, main)[1:]
        }
        unconverted = [name for name, _ in uses if (name, False) not in uses]
        return counts.assign(super().as_fitted(counts.drop_vars(unconverted)))

    def settled(self, counts: xr.Dataset) -> Self:
        """Settle each member on its own signals, and turn a `young` share into a growth member."""
        main = str(next(iter(counts.data_vars)))
        members = list(self.members)
        ceiling = self.ceiling
        if self.sizes and not ceiling and math.isfinite(highest := ceiling_of(counts[main])):
            # A share is fitted as odds, which the forecast must turn back.
            ceiling = highest
        counts = as_counts(counts, self.sizes) if self.sizes else counts
        for index, member in enumerate(members):
            if _takes_signals(member):
                members[index] = member.settled(counts[list(member.signals_in(counts, main))])
        settled = replace(self, members=tuple(members), ceiling=ceiling)
        if not self.young or self.young == 1 or members[0].observes_totals:
            # The growth model cannot stand beside such members, so the share keeps its own draws.
            return settled
        weight = self.young * (period_of(counts) in (1, 7))
        return replace(settled, young=0.0).with_member(Growth(), weight)

    def with_member(self, model: Model, weight: float) -> Self:
        """Add a member at this weight, and scale the others' weights by 1 − weight.

        Members left with no weight are dropped, and one for the months ahead stays last.
        """
        shares = [*((1 - weight) * existing for existing in self.weights), weight]
        kept = [pair for pair in zip((*self.members, model), shares, strict=True) if pair[1]]
        kept += [(self.members[-1], 0.0)] if self.handover else []
        members, weights = zip(*kept, strict=True)
        return replace(self, members=members, weights=weights)

    def for_disease(self, disease: Disease) -> Self:
        return replace(self, members=tuple(one.for_disease(disease) for one in self.members))

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        """Return the members' warnings on a scenario. Refuse it if any cannot follow it."""
        others = [one for one in self.members if not isinstance(one, (Growth, FollowsChains))]
        notes = [
            member.check_scenario(scenario, signals)
            for member in self.members
            if not (others and isinstance(member, Growth))
        ]
        if self.young or any(isinstance(member, Growth) for member in self.members):
            raise InputError(
                "Some of this ensemble's draws are learnt from other outbreaks, and cannot follow "
                "a scenario. Fit it without young= and without the growth model."
            )
        return list(dict.fromkeys(chain(*notes)))

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The members' weighted mean.

        Parameters
        ----------
        parameters, dates
            Each member's parameters by its label, and the dates to give.
        """
        if missing := [label for label in self.labels if label not in parameters]:
            raise InputError(f"Give parameters for each member, by label: {missing[0]} has none.")
        runs = [
            weight * member.simulate(parameters[label], dates)[["new", "cumulative"]]
            for label, member, weight in zip(self.labels, self.members, self.weights, strict=True)
        ]
        return sum(runs[1:], runs[0])

    def specification(self, counts: xr.Dataset) -> list[str]:
        """Describe how the members are combined. Each member describes itself separately."""
        how = "draws are mixed" if self.describes_wave else "quantiles are averaged"
        sentences = [f"Their {how}."]
        if self.young:
            sentences.append(
                f"While an outbreak is young, the growth model has {100 * self.young:g}%."
            )
        if self.handover:
            sentences.append(handover_in_words(self.members[-1].title, *self.handover))
        if self.spread != 1:
            sentences.append(
                f"The forecast's width, in fourth roots, is multiplied by {self.spread:g}."
            )
        if self.sizes:
            sentences.append(
                f"A figure of 1 is fitted as a count of {statements.by_region(self.sizes)}."
            )
        if self.ceiling:
            sentences.append(
                f"The odds are forecast, under a ceiling of {statements.by_region(self.ceiling)}."
            )
        return sentences

    @property
    def engine_name(self) -> str:
        return PYMC if any(member.engine_name == PYMC for member in self.members) else NUTS

    def with_engine(self, engine: str) -> Self:
        return replace(self, members=tuple(member.with_engine(engine) for member in self.members))

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        """Return the PyMC model of a lone member. Several members have none in common."""
        if len(self.members) == 1:
            return self.members[0].graph(counts, horizon)
        raise InputError(
            "An ensemble's members are fitted apart, so it has no single PyMC model. "
            "Build one of them: ensemble.members[0].build(counts)."
        )

    def estimated(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Return the members' point estimates, over the dimension `member`.

        Each has `stable` and `note`, and if all members describe a wave, the key quantities and
        `r_squared`. Growth and branching models have only "posterior-median", so any other method
        leaves them out. If no member is then left, three curves are estimated in their place.
        """
        others = [member for member in self.members if member.estimators != Growth.estimators]
        if len(others) < len(self.members) and how.method not in (None, *Growth.estimators):
            others = others or [Gaussian(), Gompertz(), ReversedGompertz()]
            return Ensemble(others).estimated(counts, how)
        shared = [*KEY_QUANTITIES, "r_squared"] if self.describes_wave else []
        points = [
            member.estimated(its_counts, how) for its_counts, member, _ in self._parts(counts, 0)
        ]
        points = [point[[*shared, "stable", "note"]].reset_coords(drop=True) for point in points]
        return xr.concat(points, "member", join="outer").assign_coords(member=list(self.labels))

    @property
    def checks(self) -> Mapping[str, Check]:
        """The members' checks by code, without those of a wave unless all members describe one."""
        by_code: dict[str, list[tuple[str, Check]]] = {}
        for label, member in zip(self.labels, self.members, strict=True):
            if member.describes_wave == self.describes_wave:
                for code, check in member.checks.items():
                    by_code.setdefault(code, []).append((label, check))
        return {
            code: checks[0][1]._replace(find=partial(_first_found, checks))
            for code, checks in by_code.items()
        }


def _first_found(checks: Sequence[tuple[str, Check]], fit: Fitted, region: str) -> str | None:
    """Run one code's check on the whole fit, or on each member, and return the first finding.

    `checks` pairs each member's label with its check of that code.
    """
    if not (first := checks[0][1]).of_member:
        return first.find(fit, region)
    details = (check.find(fit.members[label], region) for label, check in checks)
    return next((detail for detail in details if detail is not None), None)
