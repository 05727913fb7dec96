"""The methods paragraph, the table of parameters and the references."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi import effects, models, streams
from bayesepi.core.phrases import prior_range
from bayesepi.files import bundled
from bayesepi.inference.sampling import ENGINES
from bayesepi.models.registry import FAMILIES
from bayesepi.software import versions
from tests.automaton.helpers import geojson, outbreak, with_streams
from tests.core.test_density import MEASURES, STREAMED, TRAVEL, TWO, WAVES, WEATHER
from tests.series.helpers import seasons


def described(model, counts):
    """The methods of a fit in which a few prior draws stand in for a posterior."""
    return be.methods(unsampled(*model.prepared(counts, None)))


def unsampled(counts, model):
    if isinstance(model, models.Learned | models.Bridge | models.Growth | models.Baseline):
        return be.fit(counts, model, seed=1, draws=10, chains=2)
    own = getattr(model, "members", ())
    members = {k: unsampled(counts, one) for k, one in zip(model.labels, own, strict=True)}
    drawn = (own[0] if own else model).prior_draws(counts, 4, np.random.default_rng(1))
    judged = xr.Dataset({"steps_per_day": xr.full_like(drawn["region"], 2, int)})
    given = {"model": model, "counts": counts, "posterior": drawn, "members": members}
    given |= {"sample_stats": xr.Dataset(), "convergence": judged, "point": xr.Dataset()}
    return be.Fit(**given, seed=1, versions=versions())


def grow(p, days, rng):
    return np.exp(p["rate"] * np.arange(days))


def grow_faster(p, days, rng):
    return 2 * grow(p, days, rng)


def last_week(reports):
    return reports[0][-7:]


def weather(shift=0, **settings):
    return effects.Covariates("weather", values={"weather": WEATHER + shift}, **settings)


REPORTING = {"noise": "poisson", "weekday": True, "reporting_delay": (3, 2), "engine": "pymc"}
DRIVEN = {"effects": [effects.Seasons()], "measures": MEASURES, "covariates": weather()}
CURVE = REPORTING | {"priors": {"size": 5000}, "pooled": True, "end_threshold": 2, "drift": True}
BANDS = ["0-19", "20+"]
BY_AGE = TWO.assign_coords(region=np.array(BANDS, dtype=object))
CONTACTS = pd.DataFrame([[8, 2], [3, 5]], BANDS, BANDS)
IMPORTS = {"signal": "imported", "first": "2021-03-01", "apart": 9, "rates": {"a": [1], "b": [1]}}
COMPARTMENTS = {
    **REPORTING,
    **DRIVEN,
    "priors": {"report_delay": 2},
    "signals": ["cases"],
    "streams": {"deaths": streams.NewCounts(source="cases", delay=(9, 3))},
    "transmission": ["2021-03-15"],
    "population": {"a": 3e4, "b": 2e4},
    "pooled": True,
    "travel": TRAVEL,
    "imports": IMPORTS,
    "end_threshold": 2,
    "solver": "euler",
    "steps_per_day": 4,
}
OF_AGES = {
    "contacts": ({"contacts": CONTACTS}, 2 * CONTACTS),
    "ages": ({"contacts": CONTACTS}, pd.Series(np.full(40, 500), range(40))),
    "by_age": ({"contacts": CONTACTS}, ["susceptibility"]),
}
SIMULATED = {"noise": "poisson", "reporting_delay": (3, 2), "start": "2021-02-25", "budget": 500}
SIMULATED |= {"summaries": last_week, "tolerance": 2, "repeats": 3, "recency": 2}
SIMULATED |= {"end_threshold": 2}
DAILY = pd.Series(5.0, pd.date_range("2021-03-01", periods=9))
MAP = with_streams(outbreak(days=16))
PEOPLE = dict.fromkeys(MAP["region"].values, 4e5)
IN_A_ROW = pd.DataFrame({"region": list(PEOPLE), "row": 1, "column": np.arange(len(PEOPLE)) + 1})
CURVES = [models.Gompertz(), models.Gaussian()]
SERIES = [models.Renewal(), models.Autoregression()]


def yearly_weather():
    dates = seasons(weeks=60).indexes["date"]
    return effects.Covariates("rain", values={"rain": pd.Series(dates.month, dates)})


# By family: its counts, the settings that it needs, and another value of each setting. A value
# that means something only beside other settings is a pair of those and itself.
CHANGES = {
    **{
        family: (WAVES, {}, CURVE)
        for family in FAMILIES.values()
        if issubclass(family, models.Curve)
    },
    **{
        family: (TWO, {}, COMPARTMENTS | OF_AGES)
        for family in (models.SIR, models.SEIR, models.SEIRSD)
    },
    models.SUIR: (TWO, {"signals": ["cases"]}, COMPARTMENTS | OF_AGES | {"signals": None}),
    models.Compartmental: (
        TWO,
        {"declaration": models.SIR.declaration},
        COMPARTMENTS | OF_AGES | {"declaration": models.SEIR.declaration},
    ),
    models.SEIRSDNetwork: (
        TWO,
        {"travel": TRAVEL, "hub": "a"},
        COMPARTMENTS
        | {"priors": {"beta": 0.5}, "travel": TRAVEL * [1, 2], "solver": "rk4", "hub": "b"}
        | {"area": {"a": 1, "b": 2}, "hub_delay": 1, "restrictions": "2021-03-10"}
        | dict.fromkeys(["pooled", *OF_AGES]),
    ),
    models.Renewal: (
        TWO,
        {},
        {
            **REPORTING,
            **DRIVEN,
            "weekday": False,
            "priors": {"Rt_sd": 0.1},
            "signals": ["cases", "deaths"],
            "streams": {"cases": streams.NewCounts(ascertainment=0.3)},
            "generation_interval": (4, 1),
            "death_delay": ({"signals": ["cases", "deaths"]}, (14, 5)),
            "damping": 0.805,
            "indicators": ["deaths"],
            "days": 28,
            "transmission": "2021-03-15",
            "pooled": True,
            "depletion": True,
            "population": ({"depletion": True}, {"a": 3e4, "b": 2e4}),
            "fatality": ({"depletion": True, "signals": ["deaths"]}, 0.01),
        },
    ),
    models.Branching: (
        TWO,
        {},
        {
            **REPORTING,
            **DRIVEN,
            "priors": {"k": 0.1},
            "signals": ["cases", "deaths"],
            "streams": {"cases": streams.NewCounts(ascertainment=0.3)},
            "generation_interval": (4, 1),
            "death_delay": ({"signals": ["cases", "deaths"]}, (14, 5)),
            "offspring": "poisson",
            "damping": ({"transmission": "random-walk"}, 0.7),
            "indicators": ["deaths"],
            "days": 28,
            "transmission": "2021-03-15",
            "longest_incubation": 21,
            "large_outbreak": 50,
        },
    ),
    models.CASUIR: (
        MAP,
        {"map": geojson()},
        {
            **REPORTING,
            **DRIVEN,
            "measures": MEASURES.drop(columns="region")[:1],
            "weekday": False,
            "priors": {"diagnosis": 0.15},
            "signals": ["cases", "deaths"],
            "streams": {"beds": streams.Level()},
            "map": ({"population": PEOPLE}, IN_A_ROW),
            "map_key": None,
            "population": PEOPLE,
            "days": 8,
            "seeding": "cases",
            "transmission": "constant",
            "local": False,
            "network": ({"engine": "neural"}, models.NeuralNetwork(epochs=3)),
            "solver": "rk4",
            "steps_per_day": 2,
            "depletion": False,
        },
    ),
    models.SINDy: (
        TWO,
        {},
        {"priors": {"slab_scale": 3}, "noise": "poisson", "weekday": True, "engine": "pymc"}
        | {"library": 2, "signals": ["cases", "deaths"], "threshold": 0.2}
        | {"sparsity": "spike-and-slab", "end_threshold": 2},
    ),
    models.Autoregression: (
        TWO,
        {},
        {"indicators": ["deaths"], "seasonal": True, "days": 28, "engine": "pymc"}
        | {"priors": {"counting_noise": 1}},
    ),
    models.MLSim: (
        TWO,
        {"containment": "2021-03-10"},
        SIMULATED
        | {"priors": {"sigma": 0.1}, "signals": ["cases"], "population": {"a": 3e4, "b": 2e4}}
        | {"containment": "2021-03-11", "contacts": 10, "latent_days": 9, "quarantine_days": 7}
        | {"confirmed_days": 20, "recovery_after": 5, "outflow": DAILY, "arrivals": DAILY}
        | {"box": "hubei"},
    ),
    models.Simulator: (
        TWO,
        {"function": grow, "priors": {"rate": (0.01, 0.2)}},
        SIMULATED
        | {"priors": {"rate": (0.01, 0.3)}, "signals": ["deaths"], "function": grow_faster}
        | {"batched": True},
    ),
    models.Learned: (
        seasons(weeks=40).assign(calls=seasons(weeks=40, seed=2)["cases"]),
        {},
        {"seasonal": 0.5, "regular": 0.5, "calendar": "south", "history": seasons(weeks=60)}
        | {"edition": None, "indicators": "calls"},
    ),
    models.Bridge: (
        seasons(weeks=40).assign(
            calls=seasons(weeks=40, seed=2)["cases"], tests=seasons(weeks=40, seed=3)["cases"]
        ),
        {"indicators": "calls"},
        {"indicators": "tests"},
    ),
    models.Seasonal: (
        seasons(weeks=60),
        {},
        {"days": 300, "priors": {"noise": 0.1}, "engine": "pymc", "measures": None}
        | {"effects": [effects.SteadyTrend()], "covariates": yearly_weather()},
    ),
    models.Growth: (
        WAVES,
        {},
        {"generation_interval": (5, 2), "end_threshold": 2, "edition": None},
    ),
    models.Baseline: (WAVES, {}, {}),
    models.Ensemble: (
        WAVES,
        {"members": SERIES},
        {"members": CURVES, "weights": [2, 1], "spread": 1.2, "young": 0.5}
        | {"sizes": dict.fromkeys("abc", 2), "ceiling": ({"sizes": dict.fromkeys("abc", 2)}, 1e6)}
        | {"handover": ({"members": SERIES}, (56, 2)), "reason": None, "notes": None},
    ),
}
# The settings above that are None have no other value, or decide nothing:
# - `edition` has one value yet, and `map_key` only reads the map;
# - `reason` and `notes` are words for the report;
# - the network refuses pooling and ages, the seasonal model measures, and SUIR observes one signal.


def test_every_family_is_tried():
    built_in = {one for one in FAMILIES.values() if one.__module__.startswith("bayesepi.")}
    assert built_in <= CHANGES.keys()


@pytest.mark.slow
@pytest.mark.parametrize("family", CHANGES, ids=lambda family: family.__name__)
def test_each_setting_changes_the_methods(family):
    counts, needed, changes = CHANGES[family]
    assert {one.name for one in dataclasses.fields(family) if one.init} == changes.keys()
    plain = described(family(**needed), counts)
    for name, value in changes.items():
        if value is None:
            continue
        is_pair = isinstance(value, tuple) and isinstance(value[0], dict)
        beside, value = value if is_pair else ({}, value)
        own = BY_AGE if "contacts" in beside else counts
        before = described(family(**needed | beside), own) if beside else plain
        assert described(family(**needed | beside | {name: value}), own) != before, name


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (effects.Seasons(), effects.Seasons(harmonics=2)),
        (effects.RandomWalk(), effects.RandomWalk(shared=True)),
        (effects.RandomWalk(), effects.RandomWalk(damping=0.9)),
        (effects.ChangePoints("2021-03-10"), effects.ChangePoints("2021-03-11")),
        (effects.Measures(MEASURES), effects.Measures(MEASURES.assign(until="2021-03-25"))),
        (effects.Measures(MEASURES), effects.Measures(MEASURES, prior="sparse")),
        (weather(), weather(shift=1)),
        (weather(), weather(pooled=True)),
    ],
)
def test_an_effects_settings_change_the_methods(one, other):
    assert len({described(models.Renewal(effects=[x]), TWO) for x in (one, other)}) == 2


@pytest.mark.parametrize(
    "settings",
    [
        {"source": "cases"},
        {"delay": (3, 1)},
        {"ascertainment": 2},
        {"drift": False},
        {"weekday": True},
        {"persistence": True},
        {"shedding": (8, 2)},
        {"limit": 1},
    ],
    ids=str,
)
def test_a_streams_settings_change_the_methods(settings):
    def with_stream(**given):
        stream = {"wastewater": streams.Concentration(**given)}
        return described(models.Renewal(signals=["cases"], streams=stream), STREAMED)

    assert with_stream(**settings) != with_stream()


def test_the_methods_state_what_decides_the_result():
    model = models.SEIR(priors={"latent_period": 3.5}, transmission=["2021-03-15"])
    text = described(model, TWO.isel(region=[0]))
    for part in ("latent_period = 3.5", "15 Mar 2021", "population is 20,000", "Runge–Kutta"):
        assert part in text
    assert text.index("nutpie") < text.index("PyMC")


def test_the_table_of_parameters(seir_fit):
    table = be.parameter_table(seir_fit)
    rows = table.set_index("Parameter")
    assert rows.loc["R0", "Prior 95% range"] == "1 to 8"
    median = float(seir_fit.posterior["infectious_period"].median())
    assert float(rows.loc["Infectious period", "Posterior median"]) == pytest.approx(median, 0.01)
    assert rows.loc["Immune share", "Prior"] == "fixed at 0"
    assert "| Infectious period" in table.to_markdown()
    latex = table.assign(Meaning="σ′ < 5% & x_1").to_latex()
    assert latex.isascii()
    assert r"$\sigma$$'$ $<$ 5\% \& x\_1" in latex


def test_the_references_are_those_of_the_methods_used(seir_fit):
    keys = set(re.findall(r"@\w+\{(\w+),", text := be.bibtex(seir_fit)))
    assert {"bayesepi", "hoffman2014nuts", "vandendriessche2002reproduction"} <= keys
    assert not {"abrilpla2023pymc", "fu2020"} & keys
    assert text.count("{") == text.count("}")


def test_every_reference_has_its_entry_and_is_used():
    made = [family(**needed) for family, (_, needed, _) in CHANGES.items()]
    made.append(models.Renewal(measures=effects.Measures(MEASURES, prior="sparse")))
    used = {key for one in (*made, *ENGINES.values()) for key in one.references}
    used |= {"bayesepi", "vehtari2017loo", "kumar2019arviz", "kallioinen2024powerscaling"}
    assert used == set(re.findall(r"@\w+\{(\w+),", bundled("references.bib").read_text("utf-8")))


def test_a_large_negative_value_keeps_its_sign():
    assert prior_range(be.Prior("Normal", mu=0, sigma=1000)) == "-1,960 to 1,960"
