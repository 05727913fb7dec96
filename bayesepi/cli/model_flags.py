"""The flags that choose and set up a model, for every command that fits one."""

import re
from dataclasses import dataclass, field
from typing import Any

from bayesepi.counts.options import ReadOptions
from bayesepi.errors import InputError

# The titles of the panels in which the help groups flags.
_ANY = "The model"
COMPARTMENTAL = "Compartmental models"
_NETWORK = "The SEIRSD network"
AUTOMATON = "The CA-SUIR automaton"
_MLSIM = "MLSim"
_SINDY = "SINDy"
_SERIES = "The renewal model and the autoregression"
_BRANCHING = "Small outbreaks"
EFFECTS = "Effects on transmission"
_NUMBER = r"\s*([-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)\s*"
# NAME=VALUE, NAME=LOW..HIGH or NAME=LOW:HIGH.
_PRIOR = re.compile(rf"\s*(\w+)\s*={_NUMBER}(?:(?:\.\.|:){_NUMBER})?")


def flag(
    panel: str, text: str, *, of: type = str, many: bool = False, metavar: str | None = None
) -> Any:
    """Return a dataclass field that `flags.gathered` turns into a flag, by default None.

    `panel` and `text` are for the help, `of` is the value's type, and `many` lets the flag repeat.
    """
    metadata = {"help": text, "panel": panel, "type": of, "many": many, "metavar": metavar}
    return field(default=None, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class ModelFlags:
    """The model's flags as the user gave them. None leaves a setting at the model's default."""

    disease: str | None = flag(
        _ANY,
        "influenza, covid-19, rsv, measles, pertussis, mpox, ebola, cholera or dengue. It sets the "
        "intervals, and what to expect of the seasons.",
        metavar="NAME",
    )
    history: str | None = flag(
        _ANY, "Counts of related series, for auto to learn from.", metavar="FILE"
    )
    calendar: str | None = flag(
        _ANY, "The place's seasons: north, south or none. By default the counts decide."
    )
    noise: str | None = flag(_ANY, "negative-binomial (the default), poisson or gaussian.")
    weekday: bool | None = flag(
        _ANY, "Give each day of the week its own share of reports.", of=bool
    )
    pooled: bool | None = flag(_ANY, "Let the regions inform each other.", of=bool)
    drift: bool | None = flag(_ANY, "Let a single curve's counts wander from it.", of=bool)
    prior: list[str] | None = flag(
        _ANY,
        "A parameter's 95% range, as R0=1.5..4, or its fixed value, as latent_period=5. Repeat it "
        "for several.",
        many=True,
    )
    transmission: str | None = flag(
        EFFECTS,
        "constant (the default of compartments), random-walk (of others), or the dates on which it "
        "changes, with commas. FIRST..LAST estimates a date.",
    )
    measures: str | None = flag(
        EFFECTS, "A table with region, measure, from and perhaps until.", metavar="FILE"
    )
    measure_prior: str | None = flag(
        EFFECTS, "neutral (the default), or sparse: no measure does harm, and few do much good."
    )
    covariates: str | None = flag(
        EFFECTS, "Columns that act on transmission after a lag, as mobility,humidity."
    )
    effect: list[str] | None = flag(
        EFFECTS,
        "Another effect, as seasons, regions or 'random-walk shared=true'. Repeat it for several.",
        many=True,
        metavar="TEXT",
    )
    depletion: bool | None = flag(
        EFFECTS,
        "Let infection use up the susceptible. By default renewal does, given measures and "
        "populations.",
        of=bool,
    )
    signals: str | None = flag(
        _ANY,
        "The signals to fit, of any kinds, as admissions,beds. By default the main one, or all "
        "that a compartmental model declares.",
    )
    stream: list[str] | None = flag(
        _ANY,
        "How a signal sees the epidemic, as 'beds: level source=admissions stay=4..14'. Repeat it "
        "for several.",
        many=True,
        metavar="TEXT",
    )
    travel: str | None = flag(
        COMPARTMENTAL, "A table of the people a day who travel between regions.", metavar="FILE"
    )
    geography: str | None = flag(
        COMPARTMENTAL,
        "A table of each region's population; for the network its area too, and for renewal "
        "perhaps its infection fatality.",
        metavar="FILE",
    )
    contacts: list[str] | None = flag(
        COMPARTMENTAL,
        "A contact matrix for counts by age, or germany. Repeat it as school=FILE for a setting.",
        metavar="FILE",
        many=True,
    )
    ages: str | None = flag(COMPARTMENTAL, "A table of the people of each age.", metavar="FILE")
    by_age: str | None = flag(COMPARTMENTAL, "The parameters that differ by age, with commas.")
    solver: str | None = flag(COMPARTMENTAL, "rk4, or euler (the network's default).")
    steps_per_day: int | None = flag(COMPARTMENTAL, "The solver's steps. By default 2.", of=int)
    hub: str | None = flag(_NETWORK, "The region with a contact share of its own.")
    hub_delay: int | None = flag(_NETWORK, "The days by which the hub's reports come late.", of=int)
    restrictions: str | None = flag(
        _NETWORK,
        "The date by which half of them hold, or none. By default 2020-01-21.",
        metavar="DATE",
    )
    map: str | None = flag(
        AUTOMATON, "GeoJSON, a table of region and neighbour, or germany.", metavar="FILE"
    )
    map_key: str | None = flag(AUTOMATON, "The GeoJSON property that names the regions.")
    days: int | None = flag(
        _ANY,
        "The latest days that ca-suir (28), renewal (182), branching (365) or autoregression "
        "(1100) fits.",
        of=int,
    )
    seeding: str | None = flag(
        AUTOMATON, "What places the first undiagnosed: recent (the default), cases or population."
    )
    engine: str | None = flag(
        _ANY, "nuts (the default), or pymc; neural for ca-suir, or laplace for renewal."
    )
    containment: str | None = flag(_MLSIM, "The date on which contacts were cut.", metavar="DATE")
    start: str | None = flag(
        _MLSIM, "Day 0. By default two weeks before the first count.", metavar="DATE"
    )
    box: str | None = flag(_MLSIM, "Uniform priors on hubei, provinces or countries, as published.")
    tolerance: float | None = flag(
        _MLSIM, "ABC's, as a multiple of the noise. By default a pilot run chooses it.", of=float
    )
    library: str | None = flag(
        _SINDY, "The terms' highest degree, or the terms, as 1,x,x^2,1/x. By default cubic."
    )
    sparsity: str | None = flag(_SINDY, "horseshoe (the default) or spike-and-slab.")
    generation_interval: str | None = flag(
        _SERIES,
        "From infection to infection, in days. By default 4,2.5. Either may be a range, as 4..6,2.",
        metavar="MEAN,SD",
    )
    reporting_delay: str | None = flag(
        _ANY,
        "From an event to its report, in days. By default none, or 5,3 for renewal.",
        metavar="MEAN,SD",
    )
    death_delay: str | None = flag(
        _SERIES, "From a reported case to a reported death. By default 14,8.", metavar="MEAN,SD"
    )
    damping: float | None = flag(
        _SERIES,
        "The share of log Rt that is left after a week. By default 0.8, or 0.6 in auto.",
        of=float,
    )
    offspring: str | None = flag(
        _BRANCHING, "negative-binomial (the default), or poisson for no superspreading."
    )
    longest_incubation: float | None = flag(
        _BRANCHING, "In days, for the rule of two maximum incubation periods.", of=float
    )
    large_outbreak: int | None = flag(
        _BRANCHING, "The further cases that make an outbreak large. By default 100.", of=int
    )
    indicators: str | None = flag(
        _SERIES,
        "Signals that may run ahead of the one forecast, or none. By default auto tries every "
        "other signal, and other models use cases.",
    )

    @property
    def files(self) -> list[str | None]:
        """The values of the flags that name one file each."""
        return [self.history, self.measures, self.travel, self.geography, self.ages, self.map]

    def settings(self, model: str, options: ReadOptions | None = None) -> dict[str, Any]:
        """Return the named model's keyword arguments, parsed from the flags that were given.

        `options` say how the counts are read, which also helps to read the measures.
        """
        settings = {name: value for name, value in vars(self).items() if value is not None}
        if texts := settings.pop("prior", None):
            settings["priors"] = _priors(texts)
        if texts := settings.pop("stream", None):
            settings["streams"] = texts
        if texts := settings.pop("effect", None):
            settings["effects"] = texts
        if self.measures:
            from bayesepi.counts.measures import read_measures

            settings["measures"] = read_measures(self.measures, options)
        if prior := settings.pop("measure_prior", None):
            from bayesepi.core.effects.measures import Measures

            if not self.measures:
                raise InputError("--measure-prior needs the measures. Give --measures FILE.")
            settings["measures"] = Measures(settings["measures"], bool(self.pooled), prior)
        for key in {"signals", "by_age"} & settings.keys():
            settings[key] = [name.strip() for name in settings[key].split(",")]
        if self.contacts:
            named = (re.fullmatch(r"(?:(\w+)=)?(.*)", text, re.DOTALL) for text in self.contacts)
            files = {match[1] or "all": match[2] for match in named if match}
            if len(files) < len(self.contacts):
                raise InputError(
                    "--contacts is given twice for one setting. Name each, as school=FILE."
                )
            settings["contacts"] = files["all"] if list(files) == ["all"] else files
        if self.indicators:
            names = [name.strip() for name in self.indicators.split(",")]
            settings["indicators"] = [] if names == ["none"] else names
        if self.restrictions == "none":
            settings["restrictions"] = None
        if path := settings.pop("geography", None):
            from bayesepi.counts.geography import read_regions
            from bayesepi.models.registry import meant_by, settings_of

            columns = read_regions(path)
            wanted = {
                "population",
                *({"area", "fatality"} & settings_of(meant_by(model, settings))),
            }
            settings |= {name: columns[name] for name in wanted if name in columns}
        return settings


def _priors(texts: list[str]) -> dict[str, Any]:
    """Parse each --prior into a fixed value or a (low, high) range, by parameter."""
    priors: dict[str, Any] = {}
    for text in texts:
        if not (match := _PRIOR.fullmatch(text)):
            raise InputError(
                f"--prior {text!r} cannot be read. Give a range, as R0=1.5..4, or a fixed value, "
                "as latent_period=5."
            )
        name, low, high = match.groups()
        if name in priors:
            raise InputError(f"--prior is given twice for {name}.")
        priors[name] = float(low) if high is None else (float(low), float(high))
    return priors
