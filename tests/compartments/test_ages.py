"""Compartments by age."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.counts.geography import read_cells
from bayesepi.models import SEIR, SIR, SUIR, Compartmental
from bayesepi.models.compartments.contacts import Contacts
from tests.helpers import counts_of, noisy

BANDS = ["0-17", "18-64", "65+"]
PEOPLE = pd.Series([2e5, 6e5, 2e5], BANDS)
# Reciprocal for those people.
ALL = pd.DataFrame([[10, 6, 1], [2, 8, 1], [1, 3, 2]], BANDS, BANDS, dtype=float)
SCHOOL = ALL * np.diag([0.7, 0, 0])
SUSCEPTIBILITY = pd.Series([0.6, 1.0, 1.5], BANDS)
RATES = {"R0": 2.0, "latent_period": 3, "infectious_period": 4, "reported_share": 0.4}
DATES = pd.date_range("2024-01-01", periods=90)


def by_age(family=SEIR, **settings):
    return family(**{"contacts": {"all": ALL, "school": SCHOOL}, "population": PEOPLE} | settings)


def run(model, dates=DATES, seeds=5):
    known = {k: v for k, v in RATES.items() if k in model.declaration.parameters}
    return model.simulate(
        known | {"initial_infected": seeds, "susceptibility": SUSCEPTIBILITY}, dates
    )


def next_generation(r0=2.0):
    """K[a, b] = R0 × susceptibility[a] × contacts[a, b] / the contacts' spectral radius."""
    return (
        r0 * SUSCEPTIBILITY.to_numpy()[:, None] * ALL.to_numpy() / max(np.linalg.eigvals(ALL).real)
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", [SIR, SUIR])
def test_one_group_is_the_plain_model(family):
    given = {"R0": 2, "infectious_period": 4, "reported_share": 0.4, "initial_infected": 5}
    given |= {"recovery_period": 9} if family is SUIR else {}
    plain = family(population=1e5).simulate(given, DATES)
    one = family(population={"0+": 1e5}, contacts=[[13.0]]).simulate(given, DATES)
    np.testing.assert_allclose(one["new"][0], plain["new"], rtol=1e-10)


@pytest.mark.slow
def test_final_sizes_solve_the_final_size_equation():
    end = run(by_age(), pd.date_range("2024-01-01", periods=900), seeds=1e-3).isel(date=-1)
    attacked = np.ones(3)
    for _ in range(200):
        attacked = 1 - np.exp(-next_generation() @ attacked)
    np.testing.assert_allclose(end["R"] / PEOPLE.to_numpy(), attacked, rtol=1e-4)


def test_a_matrix_is_regrouped_and_made_reciprocal():
    ages = pd.Series(np.arange(90, 10, -1.0) * 1000, range(80))
    in_fives = ages.to_numpy().reshape(16, 5).sum(axis=1)
    # Everyone meets 10 people, at random.
    contacts = Contacts.of(np.tile(10 * in_fives / in_fives.sum(), (16, 1)), ages)
    sizes = np.array(list(contacts.sizes(BANDS).values()))
    assert sizes.tolist() == [ages[:18].sum(), ages[18:65].sum(), ages[65:].sum()]
    np.testing.assert_allclose(contacts.among(BANDS, sizes)["all"], [10 * sizes / sizes.sum()] * 3)
    lopsided = Contacts.of(ALL + np.eye(3, k=1), None).among(BANDS, PEOPLE.to_numpy())["all"]
    np.testing.assert_allclose(meetings := PEOPLE.to_numpy()[:, None] * lopsided, meetings.T)


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"header": False},
        {"index": False},
        {"header": False, "index": False},
        {"sep": ";", "decimal": ","},
    ],
)
def test_a_matrix_is_read_with_or_without_its_labels(tmp_path, layout):
    ALL.to_csv(tmp_path / "contacts.csv", **layout)
    read = Contacts.of(tmp_path / "contacts.csv", None).among(BANDS[::-1], PEOPLE.to_numpy())
    np.testing.assert_allclose(read["all"], ALL.to_numpy()[::-1, ::-1])


@pytest.mark.parametrize(
    "labels",
    [
        ["[0,18)", "[18,65)", "[65,Inf)"],
        ["[0, 17]", "(17, 64]", "(64, Inf]"],
        ["00_18", "18_65", "65_inf"],
        ["0-18", "18-65", "65+"],
        ["V1", "V2", "V3"],
        ["1", "2", "3"],
    ],
)
@pytest.mark.parametrize("index", [True, False])
def test_the_usual_labels_of_a_matrix(tmp_path, labels, index):
    pd.DataFrame(ALL.to_numpy(), labels, labels).to_csv(tmp_path / "contacts.csv", index=index)
    read = Contacts.of(tmp_path / "contacts.csv", None).among(BANDS, PEOPLE.to_numpy())
    np.testing.assert_allclose(read["all"], ALL)


def test_a_matrix_of_single_years_is_regrouped(tmp_path):
    # With equal numbers at each age and 0.1 contacts with each, a band gets 0.1 for each year.
    np.savetxt(tmp_path / "contacts.csv", np.full((85, 85), 0.1), delimiter=",")
    contacts = Contacts.of(tmp_path / "contacts.csv", dict.fromkeys(range(85), 1000))
    years = np.array([18, 47, 20])
    np.testing.assert_allclose(contacts.among(BANDS, 1000 * years)["all"], [0.1 * years] * 3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"contacts": ALL[:2]}, "must be square, .* 2 by 3"),
        ({"contacts": np.ones((4, 4))}, "is 4 by 4, but the counts have 3 groups"),
        ({"contacts": np.ones((16, 16))}, "other bands than the counts.*--ages"),
        ({"ages": {0: 1e5, 5: 1e5, "10+": 1e5}}, "leave gaps"),
        ({"ages": {"0-17": 1e5, "18+": 1e5}}, "nobody in 65."),
        ({"contacts": -ALL}, "Row 1, column 1 .* negative"),
        ({"contacts": {"all": SCHOOL, "school": ALL}}, "more contacts than 'all'"),
        ({"population": {"0-18": 1e5, "18+": 1e5}}, "both '0-18' and '18.' hold people aged 18"),
        ({"population": {"young": 1e5, "old": 1e5}}, "must be bands of age"),
        ({"population": {"A, 0+": 1e5, "B, 0+": 1e5}}, "Choose a place with --region"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(be.InputError, match=message):
        by_age(**settings).simulate(RATES | {"initial_infected": 5}, DATES)


def test_any_declaration_survives_its_json():
    model = Compartmental(
        SIR().declaration, contacts={"all": ALL, "school": SCHOOL}, by_age=["susceptibility"]
    )
    assert be.models.from_json(model.to_json()) == model


@pytest.fixture(scope="module")
def fit():
    means = run(by_age(), seeds=60)["new"].values
    counts = counts_of(
        {band: noisy(means[at], at, 200) for at, band in enumerate(BANDS)}, start=DATES[0]
    )
    return be.fit(counts, by_age(by_age=["susceptibility"]), seed=1, draws=400)


@pytest.mark.slow
@pytest.mark.thorough
def test_bands_can_be_fitted_with_hardly_any_free_parameters(fit):
    fixed = {"latent_period": 3, "infectious_period": 4, "reported_share": 0.5}
    model = replace(fit.model, by_age=(), priors=fixed)
    assert np.isfinite(be.fit(fit.counts, model, seed=1, draws=50).posterior["R0"]).all()


@pytest.mark.slow
def test_susceptibilities_and_r0_are_recovered(fit):
    drawn = fit.posterior["susceptibility"]
    relative = (drawn / drawn.sel(region="18-64")).median(("chain", "draw"))
    np.testing.assert_allclose(relative, SUSCEPTIBILITY, rtol=0.05)
    low, high = fit.posterior["R0_next_generation"].quantile([0.005, 0.995])
    assert low < max(np.linalg.eigvals(next_generation()).real) < high
    assert all(map(fit.has_converged, BANDS))


@pytest.mark.slow
def test_r0_is_the_next_generation_matrixs(fit):
    draw = fit.posterior.isel(chain=0, draw=0)
    matrix = (
        next_generation(float(draw["R0"]))
        * (draw["susceptibility"].values / SUSCEPTIBILITY.values)[:, None]
    )
    np.testing.assert_allclose(draw["R0_next_generation"], max(np.linalg.eigvals(matrix).real))
    early = np.log(fit.model.simulate(draw.assign(initial_infected=1e-6), DATES)["new"][0])
    np.testing.assert_allclose(draw["growth_rate"], early[-1] - early[-2], rtol=1e-3)


@pytest.mark.slow
def test_scenarios_close_schools_and_vaccinate_a_group(fit, tmp_path):
    def averted(change):
        cases = fit.averted(60, f"{change} from 2024-01-15")["cases"]
        return cases.median(("chain", "draw")).values / PEOPLE.to_numpy()

    assert not averted("vaccination[65+]=0").any()
    assert averted("vaccination[65+]=0.02").argmax() == 2
    assert averted("contacts_school*0").argmax() == 0
    with pytest.raises(be.InputError, match=r"Unknown region or group '80.'"):
        averted("vaccination[80+]=0.02")
    fit.save(tmp_path / "fit.nc")
    assert be.load_fit(tmp_path / "fit.nc").forecast(7).equals(fit.forecast(7))
    html = be.report(
        fit, tmp_path / "r.html", scenarios=["contacts_school*0 from 2024-02-01"]
    ).read_text()
    assert "reciprocal contact matrix" in html


def test_only_a_numbers_comma_is_a_decimal_point(tmp_path):
    (path := tmp_path / "contacts.csv").write_text(";[0,5);5+\n[0,5);1,5;2\n5+;2,5e-1;3\n")
    assert read_cells(path).to_numpy()[1:, :2].tolist() == [["[0,5)", "1.5"], ["5+", "2.5e-1"]]
