"""The rule by which "auto" chooses a model from the counts and the user's settings.

One young outbreak gets the growth model. A long or recurrent series gets an ensemble of the
autoregression, the renewal model and others. Small counts add the branching model.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import xarray as xr

from bayesepi.core.capabilities import FollowsChains
from bayesepi.core.diseases import Disease
from bayesepi.core.generation import ranges_in
from bayesepi.core.model import Model, ModelChoice
from bayesepi.core.streams.defaults import named_for
from bayesepi.core.validation import FEWEST_REPORTS
from bayesepi.counts import rates
from bayesepi.counts.dataset import choose_signal, period_of
from bayesepi.counts.imports import imports_beside
from bayesepi.counts.late.lateness import lateness_of
from bayesepi.counts.options import COUNT_KINDS
from bayesepi.counts.switches import with_weekly_reports
from bayesepi.errors import InputError, listing
from bayesepi.models.auto import indicators, series, small
from bayesepi.models.auto.shape import any_wave, is_flat, why_recurrent, youth
from bayesepi.models.curve.families import Gaussian, Gompertz, ReversedGompertz
from bayesepi.models.ensemble.model import Ensemble
from bayesepi.models.growth.model import Growth
from bayesepi.models.learned.model import Learned
from bayesepi.models.renewal.model import Renewal

# Fewer regions hardly tell how much regions differ. More are slow: they are one problem for the
# sampler, whose cost grows faster than their number.
FEWEST_POOLED_REGIONS = 5
MOST_POOLED_REGIONS = 60
# Shorter counts are taken for a young outbreak, even if they are flat, seasonal or partly imported.
_FEWEST_DAYS = 21
# The growth model's weight beside other members, while the counts are young.
_GROWTH_BESIDE_SERIES = 0.7
_GROWTH_BESIDE_CURVES = 0.5
# The factor on that weight where the counts show no wave, and so are less like an outbreak.
_GROWTH_IF_FLAT = 0.7

# The settings of each kind of member. Giving one of the curves' or of the learned model's brings
# that member in.
_CURVE_SETTINGS = {"priors", "noise", "pooled", "drift"}
_RENEWAL_SETTINGS = {"generation_interval", "reporting_delay", "death_delay", "damping", "days"}
_SERIES_SETTINGS = {"indicators", *_RENEWAL_SETTINGS}
_LEARNED_SETTINGS = {"history", "calendar"}
_GROWTH_SETTINGS = {"generation_interval", "end_threshold"}
# These bring in the renewal model alone, which then takes all of its own settings.
_STREAM_SETTINGS = {"signals", "streams"}
SETTINGS = {
    "weekday",
    *_STREAM_SETTINGS,
    *_CURVE_SETTINGS,
    *_SERIES_SETTINGS,
    *_LEARNED_SETTINGS,
    *_GROWTH_SETTINGS,
}
SETTINGS |= small.SETTINGS


# The settings that add effects on transmission.
OF_EFFECTS = {"measures", "covariates", "effects"}


def needs_renewal(settings: Mapping[str, Any]) -> bool:
    """Whether the settings make the default the renewal model alone, whatever the counts.

    Settings of transmission, such as effects, do. An uncertain generation interval does too, unless
    the branching model takes all of the settings.
    """
    of_transmission = settings.keys() & {*OF_EFFECTS, "transmission", "depletion"}
    is_uncertain = ranges_in(settings.get("generation_interval"))
    return bool(of_transmission or (is_uncertain and settings.keys() - small.SETTINGS))


def _flags(settings: Iterable[str]) -> str:
    """List settings by their command-line flags, for a message."""
    names = ("prior" if name == "priors" else name.replace("_", "-") for name in settings)
    return listing(f"--{name}" for name in sorted(names))


def curves(*, pooled: bool | None = None, **settings: Any) -> Ensemble:
    """An ensemble of three equally weighted views of how a wave may go on.

    The Gaussian curve falls as fast as it rose, and is pooled so that it follows the other regions.
    The Gompertz curve falls more slowly and its reverse faster, each with drift.

    Parameters
    ----------
    pooled, settings
        These go to all three members, if they are given.

    Examples
    --------
    >>> be.models.curves(weekday=True).labels
    ('gaussian', 'gompertz', 'reversed-gompertz')
    """
    drifting = {"drift": True, "pooled": bool(pooled), **settings}
    shared = {"pooled": pooled is not False, **settings}
    return Ensemble([Gaussian(**shared), Gompertz(**drifting), ReversedGompertz(**drifting)])


@dataclass(frozen=True)
class Auto(ModelChoice):
    """A model that is yet to be chosen from the counts, and the settings to give its members."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    disease: Disease | None = None

    name = "auto"
    takes_indicators = True

    def __post_init__(self) -> None:
        for setting in self.settings.keys() - SETTINGS:
            raise InputError(
                f"The model 'auto' takes no {setting}. Leave it out, or choose another."
            )
        if isinstance(name := self.settings.get("indicators"), str):
            names = [] if name == "none" else [name]
            object.__setattr__(self, "settings", {**self.settings, "indicators": names})
        if "history" in self.settings:
            # Only what it teaches is kept, so that a backtest reads it once.
            object.__setattr__(
                self, "settings", {**self.settings, "history": self._learned.history}
            )

    @property
    def _learned(self) -> Learned:
        """The learned model, with the user's settings and disease."""
        model = Learned(**{k: v for k, v in self.settings.items() if k in _LEARNED_SETTINGS})
        return model.for_disease(self.disease) if self.disease else model

    @property
    def learnt_until(self) -> str:
        return self._learned.learnt_until

    @property
    def named_signals(self) -> Mapping[str, str | None]:
        return (
            self._renewal_alone().named_signals if self.settings.keys() & _STREAM_SETTINGS else {}
        )

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        if self.named_signals:
            return self._renewal_alone().signals_in(counts, signal)
        return super().signals_in(counts, signal)

    def _renewal_alone(self) -> Renewal:
        """Return the renewal model, which alone takes several kinds of signal together."""
        if others := self.settings.keys() - {setting.name for setting in fields(Renewal)}:
            raise InputError(
                f"These signals need the renewal model, which takes no {_flags(others)}. Leave "
                "that out."
            )
        model = Renewal(**self.settings)
        return model.for_disease(self.disease) if self.disease else model

    def for_disease(self, disease: Disease) -> Self:
        return replace(self, disease=disease)

    def to_dict(self) -> dict[str, Any]:
        """Return the name, the members' settings and any disease's name, as JSON-ready data."""
        settings = dict(self.settings)
        if "streams" in settings:
            settings["streams"] = self._renewal_alone().to_dict()["streams"]
        return {"model": self.name, **settings} | (
            {"disease": self.disease.name} if self.disease else {}
        )

    def chosen(self, counts: xr.Dataset, signal: str | None, horizon: int | None = None) -> Model:
        """Choose the growth model for one young outbreak, or else weigh the models of long series.

        Small counts add the branching model. The renewal model stands alone if `signals` or
        `streams` is set, if the signal is not of new or cumulative counts, or if the generation
        interval is uncertain and the counts are not small.
        """
        if (
            self.named_signals
            or counts[choose_signal(counts, signal)].attrs["kind"] not in COUNT_KINDS
        ):
            return self._renewal_alone()
        signal = choose_signal(counts, signal)
        counts = with_weekly_reports(counts)
        is_small = small.smallness(counts, signal, self.disease) > 0
        others = {k: v for k, v in self.settings.items() if k not in small.OWN_SETTINGS}
        if ranges_in(others.get("generation_interval")):
            renewal = replace(self, settings=others)._renewal_alone()
            if not is_small:
                return renewal
            others["generation_interval"] = renewal.generation_interval
        if is_small and not named_for("deaths", [signal]):
            # The branching model has a use for it, whether or not the other members do.
            others.pop("death_delay", None)
        ensemble = replace(self, settings=others)._ensemble(counts, signal, horizon)
        if not others.keys() & _CURVE_SETTINGS:
            ensemble = small.with_branching(ensemble, counts, signal, self.settings, self.disease)
        if (unused := self.settings.keys() & small.OWN_SETTINGS) and not any(
            isinstance(one, FollowsChains) for one in ensemble.members
        ):
            why = "The branching model was left out" if is_small else "This is no small outbreak"
            note = f"{why}. To use {_flags(unused)}, give --model branching."
            return replace(ensemble, notes=(*ensemble.notes, note))
        return ensemble

    def _ensemble(self, counts: xr.Dataset, signal: str, horizon: int | None) -> Ensemble:
        """Choose every member but the branching model, which depends on the size of the counts.

        A setting of the curves brings in the three curves. Otherwise a rate, a setting of the
        learned model, or counts that are not of one young outbreak bring in the models of long
        series. Any other counts usually get the growth model alone.
        """
        given = self.settings.keys()
        of_waves = sorted(given & {*_CURVE_SETTINGS, "end_threshold"})
        of_series = sorted(given & (_SERIES_SETTINGS | _LEARNED_SETTINGS) - _GROWTH_SETTINGS)
        if of_waves and of_series:
            raise InputError(
                f"No one model takes both {of_waves[0]} and {of_series[0]}. Leave one out."
            )
        if (unit := rates.unit_of(counts[signal])) and not of_waves:
            why = f"{signal} is a {unit}, and not the count of one wave"
            return self._series(counts, signal, horizon, why)
        why_not = self._why_not_one_outbreak(counts, signal)
        if given & _CURVE_SETTINGS or (of_waves and why_not):
            ensemble = self._curves(counts, f"only curves take {_flags(of_waves)}")
            note = (
                f"Only curves take {_flags(of_waves)}, so three were fitted, which the default "
                "otherwise does without. Leave that out for the usual forecast."
            )
            return self._with_growth(replace(ensemble, notes=(note,)), counts, signal)
        if why_not:
            return self._with_growth(self._series(counts, signal, horizon, why_not), counts, signal)
        if of_learned := given & _LEARNED_SETTINGS:
            why = f"only the learned model takes {_flags(of_learned)}"
            note = (
                f"Only the learned model takes {_flags(of_learned)}, so the models of long series "
                "joined the forecast. Leave that out for the usual one of a young outbreak."
            )
            ensemble = self._series(counts, signal, horizon, why)
            ensemble = replace(ensemble, notes=(*ensemble.notes, note))
            return self._with_growth(ensemble, counts, signal)
        return self._young(counts, signal)

    def _why_not_one_outbreak(self, counts: xr.Dataset, signal: str) -> str | None:
        """Return the reason to use the models of long series, or None if there is none."""
        if recurs := why_recurrent(counts[signal]):
            return f"the counts are not of one young outbreak: {recurs}"
        if counts.sizes["date"] < max(FEWEST_REPORTS, _FEWEST_DAYS / period_of(counts)):
            return None
        if imports_beside(counts, signal):
            return "some cases are imported"
        if self.disease and self.disease.seasonal > 0.5:
            return f"{self.disease.name} comes in seasons"
        return "the counts are flat or sporadic" if is_flat(counts[signal]) else None

    def _young(self, counts: xr.Dataset, signal: str) -> Ensemble:
        """Choose the members for one young outbreak: usually the growth model alone.

        Curves replace it if the counts are neither daily nor weekly, and join it if the latest
        counts are incomplete.
        """
        used = {"weekday", *_GROWTH_SETTINGS}
        smallness = small.smallness(counts, signal, self.disease)
        if period_of(counts) not in (1, 7):
            used -= {"generation_interval"}
            why = f"the counts are {period_of(counts).adjective}, and of one young outbreak"
            ensemble = self._curves(counts, why)
        elif lateness_of(counts[signal]) and smallness < 1:
            why = "the counts are of one young outbreak, and the latest are incomplete"
            # The branching model knows incomplete counts too, and takes the curves' place.
            share = _GROWTH_BESIDE_CURVES + (1 - _GROWTH_BESIDE_CURVES) * smallness
            ensemble = self._with_growth(self._curves(counts, why), counts, signal, share)
        else:
            used -= {"weekday"}
            why = "look like one young outbreak" if any_wave(counts[signal]) else "began lately"
            reason = f"The growth model was chosen, because the counts {why}."
            ensemble = Ensemble([self._growth], reason=reason)
        others = indicators.candidates(counts, signal, self.settings.get("indicators"))
        if smallness:
            others = [name for name in others if name != "deaths"]
        if others:
            sentence = f" They are too young to try {listing(others)} as an indicator."
            ensemble = replace(ensemble, reason=ensemble.reason + sentence)
        if unused := self.settings.keys() - used - (set() if others else {"indicators"}):
            note = (
                f"The forecast of a young outbreak has no use for {_flags(unused)}. To use that, "
                "give --model renewal."
            )
            return replace(ensemble, notes=(note,))
        return ensemble

    @property
    def _growth(self) -> Growth:
        """The growth model, with the user's settings and disease."""
        model = Growth(**{k: v for k, v in self.settings.items() if k in _GROWTH_SETTINGS})
        return model.for_disease(self.disease) if self.disease else model

    def _with_growth(
        self,
        ensemble: Ensemble,
        counts: xr.Dataset,
        signal: str,
        beside_curves: float = _GROWTH_BESIDE_CURVES,
    ) -> Ensemble:
        """Add the growth model to an ensemble, at a weight that fades as the counts grow old.

        `beside_curves` is its full weight if the other members are curves.
        """
        full_weight = beside_curves if ensemble.describes_wave else _GROWTH_BESIDE_SERIES
        # What is known of a seasonal disease says more than outbreaks in general do.
        seasonal = self.disease.seasonal if self.disease else 0
        weight = full_weight * youth(counts[signal]) * (1 - seasonal)
        weight = round(weight * (_GROWTH_IF_FLAT if weight and is_flat(counts[signal]) else 1), 2)
        if not weight or imports_beside(counts, signal) or period_of(counts) not in (1, 7):
            return ensemble
        reason = (
            f"{ensemble.reason} The counts began under 39 weeks ago, so the growth model joins "
            f"them with {weight:.0%} of the whole, and those shares are of the rest."
        )
        return replace(ensemble.with_member(self._growth, weight), reason=reason)

    def _curves(self, counts: xr.Dataset, why: str) -> Ensemble:
        """Return the three curves at equal weights. `why` completes the sentence of the reason."""
        for prior in small.OWN_PRIORS.intersection(self.settings.get("priors") or ()):
            raise InputError(f"A prior on {prior} needs its model by name. Give --model branching.")
        pools = FEWEST_POOLED_REGIONS <= counts.sizes["region"] <= MOST_POOLED_REGIONS
        settings = {k: v for k, v in self.settings.items() if k not in _SERIES_SETTINGS}
        members = curves(**{"pooled": None if pools else False, **settings}).members
        return Ensemble(
            members,
            reason=f"Three curves were chosen, because {why}. They have equal weights, as the "
            "first weeks do not tell how a wave will end.",
        )

    def _series(self, counts: xr.Dataset, signal: str, horizon: int | None, why: str) -> Ensemble:
        """Return the ensemble of long series. `why` completes the sentence of the reason."""
        is_asked = bool(self.settings.keys() & _LEARNED_SETTINGS)
        learned = self._learned if period_of(counts) in (1, 7) or is_asked else None
        of_renewal = {
            k: v for k, v in self.settings.items() if k not in {*_LEARNED_SETTINGS, "indicators"}
        }
        members = series.MemberSettings(
            of_renewal, self.disease, learned, self.settings.get("indicators")
        )
        return series.ensemble_of(counts, signal, members, horizon, why)
