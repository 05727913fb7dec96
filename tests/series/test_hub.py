import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import bayesepi as be
from bayesepi.cli.main import run
from bayesepi.output.hub.targets import change_category
from tests.helpers import counts_of


@pytest.fixture(scope="module")
def tasks(hubs):
    return hubs / "format/tasks.json"


@pytest.fixture(scope="module")
def states():
    values = {"Alabama": range(20, 40), "CA": range(200, 400, 10)}
    return be.fit(counts_of(values, period=7, start="2023-08-26"), "baseline", seed=1, draws=50)


@pytest.fixture(scope="module")
def ours(states, tasks):
    locations = tasks.with_name("locations.csv")
    return be.hub_table(states, tasks, locations=locations, output_types="sample")


def test_the_real_ensembles_file_passes_and_is_scored(hubs, tasks):
    file = hubs / "format/2024-01-13-FluSight-ensemble.csv"
    be.check_hub_file(file, tasks)
    scored = be.score(file, hubs / "flusight-2023-24/final.csv.gz")
    assert set(scored["model"]) == {"FluSight-ensemble"}
    assert scored["region"].nunique() == 52


def test_our_table_is_the_forecast(ours, states):
    assert set(ours["location"]) == {"01", "06"}
    assert set(ours["horizon"]) == {0, 1, 2, 3}
    assert set(map(str, ours["reference_date"])) == {"2024-01-13"}
    expected = be.forecast_table(states, 4).query("kind == 'new'")["value"]
    assert ours.query("output_type == 'quantile'")["value"].tolist() == expected.tolist()
    assert (
        ours.query("output_type == 'sample'").groupby("output_type_id").size().tolist() == [4] * 200
    )


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (0, "location", "1", "location 1 is not allowed"),
        (0, "target_end_date", "2024-01-14", "target_end_date 2024-01-14 is not allowed"),
        (0, "target_end_date", "2024-03-02", "not reference_date plus the horizon"),
        (5, "reference_date", "2024-01-06", "several rounds"),
        (0, "output_type_id", "0.02", "output_type_id 0.02 is not allowed"),
        (0, "output_type_id", "0.025", "required IDs are missing.*given twice"),
        (0, "value", -1, "outside 0 to inf"),
        (0, "value", 1e6, "falls as its level rises"),
        (100, "value", 0.5, "not whole"),
        (100, "output_type_id", "new", "do not number from 100 to 100"),
        (0, "team", "x", "its columns are"),
    ],
)
def test_faults_are_found(ours, tasks, row, column, value, message):
    table = ours.astype(object)
    table.loc[row, column] = value
    with pytest.raises(be.InputError, match=message):
        be.check_hub_file(table, tasks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no location Alabama, CA"),
        ({"reference_date": "2024-01-14"}, "no dated round"),
        ({"target": "wk inc flu prop ed visits"}, "Unknown target"),
    ],
)
def test_what_the_hub_does_not_take(states, tasks, options, message):
    with pytest.raises(be.InputError, match=message):
        be.hub_table(states, tasks, **options)


def test_an_older_hub_with_other_task_ids(states, tmp_path):
    ids = {
        "origin_date": ["2024-01-06"],
        "horizon": [1, 2],
        "location": ["Alabama", "CA"],
        "age": ["0-4", "5+"],
    }
    task = {
        "task_ids": {
            k: {"required": v if k == "location" else None, "optional": v} for k, v in ids.items()
        },
        "output_type": {
            "quantile": {"output_type_id": {"required": [0.5], "optional": [0.1, 0.9]}}
        },
        "target_metadata": [{"is_step_ahead": True, "time_unit": "week"}],
    }
    rounds = [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": [task]}]
    (path := tmp_path / "tasks.json").write_text(json.dumps({"rounds": rounds}))
    with pytest.raises(be.InputError, match="--task-id age=VALUE"):
        be.hub_table(states, path, reference_date="2024-01-06")
    table = be.hub_table(states, path, reference_date="2024-01-06", task_ids={"age": "5+"})
    assert len(table) == 12
    with pytest.raises(be.InputError, match="required values of location are missing: CA"):
        be.check_hub_file(table[:6], path)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_the_command(hubs, tasks, form, tmp_path):
    arguments = ["forecast", hubs / "flusight-2023-24/as_of.csv.gz", "--as-of", "2024-01-13"]
    arguments += ["--region", "01", "--region", "06", "--draws", 50, "--tasks", tasks]
    with pytest.raises(SystemExit, match="0"):
        run(
            list(
                map(
                    str,
                    [*arguments, "--hub-format", form, "--model-id", "us-auto", "--out", tmp_path],
                )
            )
        )
    be.check_hub_file(file := tmp_path / f"2024-01-13-us-auto.{form}", tasks)
    if form == "csv":
        assert len(pd.read_csv(file)) == 2 * 4 * 23
    else:
        types = {own.name: str(own.type) for own in pq.read_schema(file)}
        assert (types["reference_date"], types["horizon"]) == ("date32[day]", "int32")


QUANTILE = {"quantile": {"output_type_id": {"required": [0.5]}, "value": {"type": "integer"}}}


def small_hub(folder, *changes, date="2024-01-06", **whole):
    """A hub with a task for each of the changes."""
    ids = {"origin_date": [date], "target": ["inc"], "location": ["Alabama", "CA"]}
    ends = pd.date_range("2024-01-06", periods=5, freq="7D").strftime("%Y-%m-%d").tolist()
    ids |= {"horizon": [0, 1, 2], "target_end_date": ends}
    tasks = [
        {
            "task_ids": {k: {"optional": v} for k, v in ids.items()} | own.get("ids", {}),
            "output_type": own.get("outputs", QUANTILE),
            "target_metadata": [
                {"is_step_ahead": True, "time_unit": "week", **own.get("about", {})}
            ],
        }
        for own in changes or [{}]
    ]
    rounds = [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": tasks}]
    (path := folder / "tasks.json").write_text(json.dumps({"rounds": rounds, **whole}))
    return path


def test_a_round_in_mid_week_needs_its_first_horizon(states, tmp_path):
    path = small_hub(tmp_path, date="2024-01-10")
    with pytest.raises(be.InputError, match="ends on 2024-01-13, with --first-horizon"):
        be.hub_table(states, path)
    table = be.hub_table(states, path, first_horizon=2)
    assert set(zip(table["horizon"], table["target_end_date"].map(str), strict=True)) == {
        (2, "2024-01-13")
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"about": {"target_id": "wk cum death"}}, "Running totals cannot be written"),
        ({"about": {"target_units": "cases per 100,000"}}, "no target of counts, only 'inc'"),
        ({"outputs": QUANTILE | {"cdf": {"is_required": True}}}, "requires the output type cdf"),
        ({"ids": {"horizon": {"required": [0, 1]}}}, "requires the horizon 0"),
    ],
)
def test_what_cannot_be_written_is_refused(states, tmp_path, change, message):
    with pytest.raises(be.InputError, match=message):
        be.hub_table(states, small_hub(tmp_path, change), reference_date="2024-01-06")


def test_required_means_split_tasks_and_column_types(states, tmp_path):
    mean = {"mean": {"is_required": True, "value": {"type": "integer"}}}
    elsewhere = {"ids": {"location": {"optional": ["US"]}}}
    for whole, kind in (({}, "float64"), ({"output_type_id_datatype": "character"}, "str")):
        path = small_hub(tmp_path, {"outputs": QUANTILE | mean}, elsewhere, **whole)
        table = be.hub_table(states, path, reference_date="2024-01-06")
        assert table["output_type"].value_counts().to_dict() == {"quantile": 4, "mean": 4}
        assert (table["output_type_id"].dtype, table["value"].dtype) == (kind, "int32")


def test_each_location_needs_the_required_horizons(states, tmp_path):
    path = small_hub(tmp_path, {"ids": {"horizon": {"required": [1, 2]}}})
    table = be.hub_table(states, path, reference_date="2024-01-06")
    with pytest.raises(be.InputError, match="required values of horizon are missing: 2"):
        be.check_hub_file(table[:-1], path)


@pytest.mark.parametrize(
    "rule",
    [
        {"output_type_id": {"optional": [1, 2, 3]}},
        {"output_type_id_params": {"max_samples_per_task": 3, "compound_taskid_set": []}},
    ],
)
def test_samples_that_all_locations_share(states, tmp_path, rule):
    path = small_hub(tmp_path, {"outputs": {"sample": rule}})
    table = be.hub_table(states, path, reference_date="2024-01-06")
    assert table.groupby("output_type_id").size().tolist() == [4, 4, 4]


@pytest.fixture(scope="module")
def target_file(tmp_path_factory):
    """A wave that peaked on 27 December 2025, in admissions and in a share of visits."""
    dates = pd.date_range(end="2026-01-24", periods=60, freq="7D")
    wave = 0.03 + np.exp(-(((dates - pd.Timestamp("2025-12-27")).days / 30) ** 2))
    rng, rows = np.random.default_rng(1), []
    for code in ("01", "06"):
        values = {
            "wk inc flu hosp": rng.poisson(2000 * wave),
            "wk inc flu prop ed visits": rng.poisson(3000 * wave) / 1e5,
        }
        rows += [
            pd.DataFrame(
                {"target": k, "target_end_date": dates, "location": code, "observation": v}
            )
            for k, v in values.items()
        ]
    pd.concat(rows).to_csv(path := tmp_path_factory.mktemp("hub") / "time-series.csv", index=False)
    return path


@pytest.mark.slow
def test_one_command_writes_all_five_targets(tasks, target_file, tmp_path):
    flags = ["--tasks", tasks, "--locations", tasks.with_name("locations.csv"), "--target", "all"]
    flags += ["--output-type", "quantile", "--output-type", "sample"]
    flags += ["--late-by", "2,2", "--draws", 100, "--seed", 1, "--out", tmp_path]
    with pytest.raises(SystemExit, match="0"):
        run(["forecast", str(target_file), *map(str, flags)])
    be.check_hub_file(file := tmp_path / "2026-01-31-bayesepi-forecast.csv", tasks)
    table = pd.read_csv(file, dtype={"location": str})
    samples = table.query("output_type == 'sample'")
    assert samples["target"].nunique() == 2
    assert samples.groupby("output_type_id")["target"].nunique().max() == 1
    table = table.query("location == '01'")
    by_target = {name: rows.set_index("output_type_id") for name, rows in table.groupby("target")}
    assert set(by_target["wk inc flu hosp"]["horizon"]) == {-1, 0, 1, 2, 3}
    assert by_target["peak week inc flu hosp"]["value"].idxmax() == "2025-12-27"
    assert by_target["peak inc flu hosp"]["value"]["0.5"] == pytest.approx(2060, rel=0.06)
    assert (
        by_target["wk flu hosp rate change"].query("horizon == 1")["value"].idxmax()
        == "large_decrease"
    )
    assert 0.002 < by_target["wk inc flu prop ed visits"]["value"]["0.5"].iloc[0] < 0.014


def test_targets_that_cannot_be_written_are_named(states, tasks):
    with pytest.warns(be.FitWarning, match="'peak .* is left out.*no weeks of a peak"):
        table = be.hub_table(
            states, tasks, target="all", locations=tasks.with_name("locations.csv")
        )
    assert set(table["target"]) == {"wk inc flu hosp", "wk flu hosp rate change"}


def test_the_categories_of_change_have_the_hubs_own_bounds(tasks):
    alabama = pd.read_csv(tasks.with_name("locations.csv"), index_col="abbreviation").loc["AL"]
    for horizon, names in enumerate([("0p3", "1p7"), ("0p5", "3"), ("0p7", "4"), ("1", "5")]):
        # The table's counts are rounded.
        changes = np.array(
            [alabama[f"count_rate{name}"] + off for name in names for off in (-1, 1)]
        )
        assert change_category(changes, horizon, alabama["population"]).tolist() == [2, 3, 3, 4]
        assert change_category(-changes, horizon, alabama["population"]).tolist() == [2, 1, 1, 0]
    assert change_category(np.array([9, 10]), 0, 1e5).tolist() == [2, 4]


"""Writing and checking submissions to forecast hubs."""
