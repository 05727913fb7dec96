"""A compartmental model as its author states it: compartments, flows, parameters and signals.

This file checks the names and their references. `equations.py` parses the expressions.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from bayesepi.core.settings import check_known, checked_table, plain, setting_of, whole_number
from bayesepi.core.streams.stream import INFECTIONS
from bayesepi.errors import InputError
from bayesepi.frozen import Frozen
from bayesepi.probability.priors import Setting

# The one parameter that needs no declaring: its default prior follows from the counts.
SEED = "initial_infected"
# The source of a level that no declaration observes: the reported share of the `ill`.
PREVALENCE = "reported prevalence"
# Limits on a declaration's size: its names and flows in all, and the stages of one delay.
_MOST_NAMES = 200
_MOST_STAGES = 20
# Expressions, results and the sampler use these names for other things.
_RESERVED = re.compile(
    r"N|t|day|pi|exp|log|sqrt|sin|cos|tanh|min|max|region|date|chain|draw|change|weekday|contrast"
    r"|population|start|new|cumulative(_.*)?|infections|travel|transmission(_sd|_step|_factor)?"
    r"|Rt|growth_rate|attack_rate|R0_next_generation|final_size|peak_height|.*_date|member|lead"
    r"|loss|r_squared|stable|note|counts|report|log_seen"
    r"|dispersion(_.*)?|weekday_.*|noise_sd(_.*)?|.*_(se|steps|centre|spread|deviation|contrasts)"
    r"|_.*|.*__"
)


@dataclass(frozen=True)
class Flow:
    """People who go from one compartment to another.

    Parameters
    ----------
    source, target
        Compartments. None is outside: births or deaths.
    rate
        An expression for the people a day.

    Examples
    --------
    >>> recovery = be.models.Flow("I", "R", "I / infectious_period")
    """

    source: str | None
    target: str | None
    rate: str


@dataclass(frozen=True)
class Observed:
    """A signal: the part of a flow that is reported, or of a compartment.

    Parameters
    ----------
    flow, share
        The flow's name, and an expression for the share of it that is reported. With the name of
        a compartment or a definition, the signal is a level: its value at the end of each date.
    delay, stages
        The mean in days and the whole-number shape of a gamma delay: the more stages, the less it
        varies. A delay that is fixed at 0 is left out. A level has none.

    Examples
    --------
    >>> deaths = be.models.Observed("onset", share="fatality", delay="death_delay")
    >>> in_bed = be.models.Observed("I")
    """

    flow: str
    share: str | float = 1
    delay: str | float = 0
    stages: int = 2


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """Compartments, the flows between them, parameters, and what is observed.

    Expressions may use compartments, parameters, definitions, `N` (the population), `t` (days
    since the end of the first date) and `day` (`t` rounded down). They may also use
    `initial_infected`, a parameter that needs no declaring, as its prior follows from the counts.

    Parameters
    ----------
    compartments
        The first holds everyone whom `initial` does not place elsewhere.
    flows
        By name.
    parameters
        A prior for each, or a number that fixes it.
    initial
        An expression for each compartment that does not start empty.
    observed
        By signal. The first is the main one.
    infected
        The compartments from which R0 and Rt are derived.
    definitions
        Named expressions. Each may use those before it.
    transmission
        The parameter that is multiplied by any change in transmission, such as a measure's factor.
    regional
        The parameters that differ between pooled or coupled regions, which share the others. By
        default, `transmission` alone. Each region also has its own `initial_infected`, but bands
        of age share one.
    moving
        The compartments that travel, each with a factor on its rate. By default all, alike.
    environment
        Definitions that keep their current value when Rt is derived, such as a share of people
        still susceptible that is written in terms of the infected.
    lead_in
        The days by which a fit starts before the first case, so that the compartments have
        settled into their proportions by then. If the main signal is the level of an infected
        compartment, the default shrinks to 3 days, or to 0 if only one compartment is infected.
    meanings
        A few words on each name, for results and reports.
    title
        What messages and reports call the model, before the word "model".

    Examples
    --------
    >>> list(be.models.SIR().declaration.compartments)
    ['S', 'I', 'R']
    """

    compartments: Sequence[str]
    flows: Mapping[str, Flow]
    parameters: Mapping[str, Setting]
    initial: Mapping[str, str | float]
    observed: Mapping[str, Observed]
    infected: Sequence[str] = ()
    definitions: Mapping[str, str | float] = field(default_factory=dict)
    transmission: str | None = None
    regional: Sequence[str] | None = None
    moving: Mapping[str, str | float] | None = None
    environment: Sequence[str] = ()
    lead_in: int = 14
    meanings: Mapping[str, str] = field(default_factory=dict)
    title: str = "compartmental"

    def __post_init__(self) -> None:
        self._freeze_entries()
        self._read_parameters()
        self._check_names()
        self._check_references()

    def _freeze_entries(self) -> None:
        """Fill in the defaults, check the type of every entry, and make the entries immutable."""
        if self.regional is None:
            self._assign("regional", [self.transmission] if self.transmission else [])
        for name in ("compartments", "infected", "regional", "environment"):
            names = getattr(self, name)
            if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
                raise InputError(f'{name} must be a list of names, such as ["S", "I"].')
            self._assign(name, tuple(names))
        if self.moving is None:
            self._assign("moving", dict.fromkeys(self.compartments, 1))
        kinds: dict[str, Any] = {"flows": Flow, "observed": Observed, "meanings": str}
        kinds |= dict.fromkeys(("initial", "definitions", "moving"), str | int | float)
        for name, kind in (kinds | {"parameters": object}).items():
            if not isinstance(entries := getattr(self, name), Mapping):
                raise InputError(f"{name} must map names to their entries, not be {entries!r}.")
            for key, entry in entries.items():
                if not isinstance(entry, kind):
                    wanted = getattr(kind, "__name__", "number or an expression")
                    raise InputError(f"{name}.{key} must be a {wanted}, not {entry!r}.")
            self._assign(name, Frozen(entries))

    def _read_parameters(self) -> None:
        """Turn each parameter into a `Prior` or a number. A reported share stays within 0 to 1."""
        shares = [observed.share for observed in self.observed.values()]
        settings = {}
        for name, given in self.parameters.items():
            family = "LogitNormal" if name in shares else "LogNormal"
            settings[name] = setting_of(f"parameters.{name}", given, family)
        for name, value in settings.items():
            if name in shares and isinstance(value, float) and not 0 <= value <= 1:
                raise InputError(
                    f"parameters.{name} is {value:g}, but is a share. Write 40% as 0.4."
                )
        self._assign("parameters", Frozen(settings))

    def _assign(self, name: str, value: object) -> None:
        """Set a field, which a frozen dataclass otherwise forbids."""
        object.__setattr__(self, name, value)

    def _check_names(self) -> None:
        """Refuse names that are malformed, reserved or used twice, and parts that are empty."""
        seen: dict[str, str] = {}
        for part in ("compartments", "parameters", "definitions", "observed"):
            for name in getattr(self, part):
                if not (isinstance(name, str) and re.fullmatch(r"[^\W\d]\w{0,63}", name)):
                    raise InputError(
                        f"{part}: {name!r} is not a name. Use up to 64 letters, digits and _, "
                        "starting with a letter."
                    )
                if _RESERVED.fullmatch(name) or (name == SEED and part != "parameters"):
                    raise InputError(f"{part}: the name {name!r} is reserved. Choose another.")
                if name in seen:
                    raise InputError(f"{part}: {name!r} is already in {seen[name]}. Rename one.")
                seen[name] = part
        if len(seen) + len(self.flows) > _MOST_NAMES:
            raise InputError(f"A model may have up to {_MOST_NAMES} names and flows in all.")
        for part in ("compartments", "flows", "initial", "observed"):
            if not getattr(self, part):
                raise InputError(f"{part} is empty, but a model needs at least one entry there.")
        if not isinstance(self.title, str):
            raise InputError(f"title must be text, not {self.title!r}.")
        whole_number("lead_in", self.lead_in, 0, 365)

    def _check_references(self) -> None:
        """Refuse an entry that refers to an undeclared name, or that cannot be run."""
        for name, flow in self.flows.items():
            ends = [end for end in (flow.source, flow.target) if end is not None]
            check_known(f"flows.{name}", "compartment", ends, self.compartments)
            if flow.source == flow.target:
                raise InputError(f"flows.{name} must go from one compartment to another.")
        for name, observed in self.observed.items():
            if not self.is_level(name):
                known = [*self.flows, *self.compartments]
                check_known(f"observed.{name}", "flow", [observed.flow], known)
            elif observed.delay != 0:
                raise InputError(f"observed.{name} is a level, which takes no delay.")
            whole_number(f"observed.{name}.stages", observed.stages, 1, _MOST_STAGES)
        for part in ("initial", "infected", "moving"):
            check_known(part, "compartment", getattr(self, part), self.compartments)
        named = [*self.compartments, *self.parameters, *self.definitions, SEED]
        check_known("meanings", "name", self.meanings, named)
        check_known("environment", "definition", self.environment, self.definitions)
        if self.transmission is not None:
            check_known("transmission", "parameter", [self.transmission], self.parameters)
        check_known("regional", "parameter", self.regional or (), [*self.parameters, SEED])
        if (first := self.compartments[0]) in self.initial:
            raise InputError(
                f"initial.{first}: the first compartment starts with everyone who is not "
                "elsewhere. Leave it out."
            )
        if self.infected and not self.new_infections:
            raise InputError("infected: no flow enters these compartments from another one.")

    @property
    def new_infections(self) -> list[str]:
        """The flows that take people from an uninfected compartment to an infected one."""
        return [
            name
            for name, flow in self.flows.items()
            if flow.target in self.infected and flow.source not in (None, *self.infected)
        ]

    @property
    def ill(self) -> str | None:
        """The compartment that the main signal's people are in, or enter as they are counted.

        It is None if their flow leaves the population, and a definition if the signal observes one.
        """
        name = next(iter(self.observed.values())).flow
        return self.flows[name].target if name in self.flows else name

    @property
    def sources(self) -> list[str]:
        """The names of everything that the equations can give daily values of.

        A `Stream`, which is the observation model of a signal, may take any of them as its source.
        """
        parts = [*self.observed, *self.flows, *self.compartments, *self.definitions, PREVALENCE]
        if self.infected:
            parts.append(INFECTIONS)
        return list(dict.fromkeys(parts))

    def observation(self, source: str) -> Observed:
        """How one of the `sources` is observed: as declared, or else in full and with no delay."""
        if source == PREVALENCE:
            return Observed(str(self.ill), next(iter(self.observed.values())).share)
        return self.observed.get(source, Observed(source))

    def is_level(self, source: str) -> bool:
        """Whether one of the `sources` is people who are present, and not a flow of them."""
        name = self.observation(source).flow
        return name not in self.flows and name in (*self.compartments, *self.definitions)

    def to_dict(self) -> dict[str, Any]:
        """The declaration as JSON-ready data."""
        data = {part.name: getattr(self, part.name) for part in fields(self)}
        data = {k: dict(v) if isinstance(v, Mapping) else v for k, v in data.items()}
        return data | {
            "flows": {
                name: {"from": flow.source, "to": flow.target, "rate": flow.rate}
                for name, flow in self.flows.items()
            },
            "observed": {name: vars(observed).copy() for name, observed in self.observed.items()},
            "parameters": plain(self.parameters),
        }

    @cached_property
    def key(self) -> str:
        """Text that differs between any two declarations, even in the order of their entries."""
        return json.dumps(self.to_dict(), default=str)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Declaration":
        """A declaration from the data of `to_dict`, or from the tables of a model file."""
        needed = ("compartments", "flows", "parameters", "initial", "observed")
        entries = [*(part.name for part in fields(cls)), "settings"]
        given = checked_table("The model", data, entries, needed)
        # A model file's settings belong to the model, and not to its declaration.
        given.pop("settings", None)
        given["flows"] = flows = checked_table("flows", given["flows"])
        for name, entry in flows.items():
            flow = checked_table(f"flows.{name}", entry, ("from", "to", "rate"), ["rate"])
            flows[name] = Flow(flow.get("from"), flow.get("to"), flow["rate"])
        given["observed"] = {
            name: _read_observed(f"observed.{name}", entry)
            for name, entry in checked_table("observed", given["observed"]).items()
        }
        return cls(**given)


def _read_observed(place: str, entry: Any) -> Observed:
    """An `Observed` from a model file's table, which has a `flow` or a `compartment`."""
    keys = [*(part.name for part in fields(Observed)), "compartment"]
    table = checked_table(place, entry, keys)
    if "compartment" in table:
        if "flow" in table:
            raise InputError(f"{place} has both a flow and a compartment. Give one.")
        table["flow"] = table.pop("compartment")
    return Observed(**checked_table(place, table, keys, ["flow"]))
