"""The built-in compartmental models. Their default priors suit an acute respiratory infection."""

from dataclasses import dataclass, field
from typing import Any

from bayesepi.models.compartments.declaration import SEED, Declaration, Flow, Observed
from bayesepi.models.compartments.model import Compartmental
from bayesepi.probability.priors import Prior, Setting

# Each parameter's default prior or fixed value, and its meaning.
_PARAMETERS: dict[str, tuple[Setting, str]] = {
    "R0": (Prior.between(1, 8), "infections caused by one, where nobody is immune"),
    "latent_period": (Prior.between(2, 8), "mean days from infection to being infectious"),
    "infectious_period": (Prior.between(2, 10), "mean days spent infectious"),
    "reported_share": (Prior.between(0.05, 0.95, "LogitNormal"), "share of cases reported"),
    "confirmed_share": (Prior.between(0.05, 0.95, "LogitNormal"), "share of exposed who fall ill"),
    "fatality": (Prior.between(0.001, 0.1, "LogitNormal"), "share of the infectious who die"),
    "recovery_period": (Prior.between(5, 30), "mean days from diagnosis to recovery or death"),
    "immunity_period": (Prior.between(90, 3650), "mean days for which immunity lasts"),
    "death_delay": (Prior.between(7, 28), "mean days from being infectious to a reported death"),
    "report_delay": (0.0, "mean days by which reports come late"),
    "immune_share": (0.0, "share of people immune at the start"),
}
# The meanings of the rates that the models define from those parameters.
_RATE_MEANINGS = {
    "beta": "transmission rate a day",
    "lambda": "transmission rate a day",
    "gamma": "rate of recovery",
    "alpha": "rate of becoming infectious",
}


def _declared(title: str, parameters: str, meanings: dict[str, str], **entries: Any) -> Declaration:
    """A built-in declaration, in which R0 is the transmission parameter.

    `parameters` names entries of `_PARAMETERS`, separated by spaces. Every model also gets
    `report_delay` and `immune_share`. `entries` are the other fields of the `Declaration`.
    """
    names = [*parameters.split(), "report_delay", "immune_share"]
    usual = {name: _PARAMETERS[name][1] for name in names}
    usual |= {name: text for name, text in _RATE_MEANINGS.items() if name in entries["definitions"]}
    return Declaration(
        title=title,
        parameters={name: _PARAMETERS[name][0] for name in names},
        meanings=usual | meanings,
        transmission="R0",
        regional=[name for name in names if name in ("R0", "reported_share", "confirmed_share")],
        **entries,
    )


def _cases_and_deaths(flow: str) -> dict[str, Observed]:
    """The signals of cases and deaths, each a delayed share of the same flow."""
    return {
        "cases": Observed(flow, "reported_share", "report_delay"),
        "deaths": Observed(flow, "fatality", "death_delay", stages=3),
    }


_SIR = _declared(
    "SIR",
    "R0 infectious_period reported_share fatality death_delay",
    {},
    compartments=["S", "I", "R"],
    infected=["I"],
    definitions={"beta": "R0 / infectious_period", "gamma": "1 / infectious_period"},
    flows={"infection": Flow("S", "I", "beta * S * I / N"), "removal": Flow("I", "R", "gamma * I")},
    initial={"I": SEED, "R": "immune_share * N"},
    observed=_cases_and_deaths("infection"),
)

_SEIR = _declared(
    "SEIR",
    "R0 latent_period infectious_period reported_share fatality death_delay",
    {},
    compartments=["S", "E", "I", "R"],
    infected=["E", "I"],
    definitions={**_SIR.definitions, "alpha": "1 / latent_period"},
    flows={
        "infection": Flow("S", "E", "beta * S * I / N"),
        "onset": Flow("E", "I", "alpha * E"),
        "removal": Flow("I", "R", "gamma * I"),
    },
    initial=_SIR.initial,
    observed=_cases_and_deaths("onset"),
)

SEIRSD_FLOWS = {
    "infection": Flow("S", "E", "beta * S * I / N"),
    "onset": Flow("E", "I", "alpha * E"),
    "silent_recovery": Flow("E", "R", "gamma1 * E"),
    "recovery": Flow("I", "R", "gamma2 * I"),
    "death": Flow("I", "D", "delta * I"),
    "waning": Flow("R", "S", "theta * R"),
}
# The flow that each signal counts.
SEIRSD_SIGNALS = {"cases": "onset", "deaths": "death", "recovered": "recovery"}
SEIRSD_RATE_MEANINGS = {
    "alpha": "rate at which the exposed are confirmed",
    "beta": _RATE_MEANINGS["beta"],
    "gamma1": "rate at which the exposed recover unseen",
    "gamma2": "rate at which the confirmed recover",
    "delta": "rate at which the confirmed die",
    "theta": "rate at which immunity is lost",
}

_SEIRSD = _declared(
    "SEIRSD",
    "R0 latent_period infectious_period confirmed_share fatality immunity_period",
    SEIRSD_RATE_MEANINGS,
    compartments=["S", "E", "I", "R", "D"],
    infected=["E", "I"],
    definitions={
        "beta": "R0 / (confirmed_share * infectious_period)",
        "alpha": "confirmed_share / latent_period",
        "gamma1": "(1 - confirmed_share) / latent_period",
        "gamma2": "(1 - fatality) / infectious_period",
        "delta": "fatality / infectious_period",
        "theta": "1 / immunity_period",
    },
    flows=SEIRSD_FLOWS,
    initial=_SIR.initial,
    observed={name: Observed(flow, delay="report_delay") for name, flow in SEIRSD_SIGNALS.items()},
    moving=dict.fromkeys("SEIR", 1),
)

_SUIR = _declared(
    "SUIR",
    "R0 infectious_period reported_share recovery_period",
    {
        "infectious_period": "mean days spent infectious and undiagnosed",
        "sigma": "rate of diagnosis",
        "omega": "rate at which the undiagnosed become susceptible again",
    },
    compartments=["S", "U", "I", "R"],
    infected=["U"],
    definitions={
        "lambda": "R0 / infectious_period",
        "sigma": "reported_share / infectious_period",
        "omega": "(1 - reported_share) / infectious_period",
        "gamma": "1 / recovery_period",
    },
    flows={
        "infection": Flow("S", "U", "lambda * U * S / N"),
        "clearance": Flow("U", "S", "omega * U"),
        "diagnosis": Flow("U", "I", "sigma * U"),
        "removal": Flow("I", "R", "gamma * I"),
    },
    initial={"U": SEED, "R": "immune_share * N"},
    observed={
        "cases": Observed("diagnosis", delay="report_delay"),
        "recovered": Observed("removal", delay="report_delay"),
    },
    moving=dict.fromkeys("SU", 1),
)


def built_in(declaration: Declaration) -> Any:
    """A dataclass field that fixes a model's `declaration`, so that it is not an argument."""
    return field(default=declaration, init=False, repr=False)


@dataclass(frozen=True)
class SIR(Compartmental):
    """Susceptible, infectious, removed. Takes the settings of `Compartmental`.

    Examples
    --------
    >>> model = be.models.SIR(priors={"R0": (1.5, 4)})
    >>> list(model.declaration.compartments)
    ['S', 'I', 'R']
    """

    name = "sir"
    shares = ("immune_share",)
    declaration: Declaration = built_in(_SIR)


@dataclass(frozen=True)
class SEIR(Compartmental):
    """SIR with a latent period. Takes the settings of `Compartmental`.

    Examples
    --------
    >>> model = be.models.SEIR(priors={"latent_period": 5})
    >>> list(model.declaration.compartments)
    ['S', 'E', 'I', 'R']
    """

    name = "seir"
    shares = SIR.shares
    declaration: Declaration = built_in(_SEIR)


@dataclass(frozen=True)
class SEIRSD(Compartmental):
    """Zeng et al.'s SEIR with unseen recovery, death and waning, for one well-mixed population.

    A share `confirmed_share` of the exposed (E) become confirmed cases (I), who alone transmit and
    then recover (R) or die (D). The other exposed recover unseen. The recovered become susceptible
    again after a mean of `immunity_period` days. Takes the settings of `Compartmental`.

    Examples
    --------
    >>> model = be.models.SEIRSD(population=1_000_000)
    >>> list(model.declaration.compartments)
    ['S', 'E', 'I', 'R', 'D']
    """

    name = "seirsd"
    shares = SIR.shares
    declaration: Declaration = built_in(_SEIRSD)


@dataclass(frozen=True)
class SUIR(Compartmental):
    """Wang et al.'s model, in which only the undiagnosed (U) transmit. `omega` is their σ′/d.

    A share `reported_share` of the undiagnosed are diagnosed (I), and later removed (R). The others
    become susceptible again, at the rate `omega`. Takes the settings of `Compartmental`.

    Examples
    --------
    >>> model = be.models.SUIR(population=1_000_000)
    >>> list(model.declaration.compartments)
    ['S', 'U', 'I', 'R']
    """

    name = "suir"
    shares = SIR.shares
    declaration: Declaration = built_in(_SUIR)
