"""Submissions to RespiCast and Flu MetroCast, beside the real ones."""

import json
import shutil

import pandas as pd
import pytest

import bayesepi as be
from bayesepi.cli.main import run
from tests.helpers import counts_of

RESPICAST = "respicast/2025-01-15-respicast-quantileBaseline.csv"
METROCAST = "metrocast/2025-11-22-epiENGAGE-baseline.csv"


def written(source, tasks, folder, *flags):
    """Run `bayesepi forecast` for a hub's tasks, validate the submission, and read it."""
    flags = [*flags, "--model", "auto", "--draws", 50, "--seed", 1, "--track-record", 0]
    with pytest.raises(SystemExit, match="0"):
        run(list(map(str, ["forecast", source, "--tasks", tasks, *flags, "--out", folder])))
    (file,) = folder.glob("*-bayesepi-forecast.csv")
    be.check_hub_file(file, tasks)
    return pd.read_csv(file)


def assert_alike(ours, real, dating):
    """Assert that two submissions have the same tasks, and similar medians at the first horizon."""
    keys = [dating, "target", "horizon", "target_end_date"]
    assert set(ours[keys].itertuples(index=False)) == set(real[keys].itertuples(index=False))
    first = f"horizon == {real['horizon'].min()} and output_type_id == 0.5 and value > 0"
    medians = ours.query(first).merge(real.query(first), on=["target", "location"])
    assert 0.7 < (medians["value_x"] / medians["value_y"]).median() < 1.5


@pytest.mark.parametrize("file", [RESPICAST, METROCAST])
def test_the_real_submissions_pass(hubs, file):
    path = hubs / "format" / file
    be.check_hub_file(path, path.with_name("tasks.json"))


@pytest.mark.slow
def test_respicast_from_its_target_file(hubs, tmp_path):
    real = hubs / "format" / RESPICAST
    source, tasks = real.with_name("2025-01-10-ILI_incidence.csv"), real.with_name("tasks.json")
    ours, real = (
        written(source, tasks, tmp_path),
        pd.read_csv(real).query("target == 'ILI incidence'"),
    )
    assert_alike(ours, real, "origin_date")


@pytest.mark.slow
def test_both_of_metrocasts_targets_from_its_target_file(hubs, tmp_path):
    real = hubs / "format" / METROCAST
    table = pd.read_csv(real.with_name("latest-data.csv.gz"))
    table.query("location in ['nyc', 'denver', 'mesa']").to_csv(
        source := tmp_path / "a.csv", index=False
    )
    # New York has two rows for each year's first week.
    flags = ["--target", "all", "--duplicates", "last"]
    ours = written(source, real.with_name("tasks.json"), tmp_path / "out", *flags)
    assert_alike(ours, pd.read_csv(real), "reference_date")
    assert set(ours["location"]) == {"nyc", "denver", "mesa"}


def flat(value, region, last, **attrs):
    """Fit 20 weeks of a nearly constant rate, which end on the date `last`."""
    start = pd.Timestamp(last) - pd.Timedelta(weeks=19)
    counts = counts_of({region: [value, 1.02 * value] * 10}, period=7, start=start, signal="ili")
    counts["ili"].attrs |= attrs
    model = be.models.Ensemble([be.models.Autoregression()], sizes={region: 1000 / value})
    return be.fit(counts, model, seed=1, draws=25)


@pytest.fixture(scope="module")
def austria():
    return flat(50.0, "AT", "2025-01-05", unit="rate", long_name="ILI incidence")


def test_without_its_calendar_a_round_that_may_have_closed_is_asked_for(hubs, austria, tmp_path):
    tasks = shutil.copy(hubs / "format/respicast/tasks.json", tmp_path)
    with pytest.raises(be.InputError, match=r"2025-01-08 opened before.*--reference-date"):
        be.hub_table(austria, tasks, first_horizon=1)
    table = be.hub_table(austria, tasks, reference_date="2025-01-15", first_horizon=1)
    pd.testing.assert_frame_equal(
        table, be.hub_table(austria, hubs / "format/respicast/tasks.json")
    )


def test_what_contradicts_the_hub_is_refused(hubs, austria, tmp_path):
    tasks = hubs / "format/respicast/tasks.json"
    with pytest.raises(be.InputError, match="is not horizon 2 of the round 2025-01-15"):
        be.hub_table(austria, tasks, first_horizon=2)
    with pytest.raises(be.InputError, match="hub's 'ILI incidence', and not 'ARI incidence'"):
        be.hub_table(austria, tasks, target="ARI incidence")
    table = be.hub_table(austria, tasks)
    with pytest.raises(be.InputError, match="not origin_date plus the horizon"):
        be.check_hub_file(table.assign(horizon=table["horizon"] - 1), tasks)
    table.to_parquet(file := tmp_path / "2025-01-15-a-b.parquet")
    with pytest.raises(be.InputError, match=r"its name is not 2025-01-15-TEAM-MODEL.csv\.$"):
        be.check_hub_file(file, tasks)


@pytest.mark.parametrize(
    ("hub", "target", "region", "last", "attrs", "factor"),
    [
        ("metrocast", "ILI ED visits pct", "nyc", "2025-11-15", {"unit": "share"}, 100),
        ("metrocast", "ILI ED visits pct", "nyc", "2025-11-15", {"unit": "percentage"}, 1),
        (
            "respicast",
            "ILI incidence",
            "AT",
            "2025-01-05",
            {"unit": "rate", "long_name": "ILI per 1,000"},
            100,
        ),
    ],
)
def test_figures_are_written_in_the_hubs_unit(hubs, hub, target, region, last, attrs, factor):
    fit = flat(0.03, region, last, **attrs)
    table = be.hub_table(fit, hubs / "format" / hub / "tasks.json", target=target)
    assert table.query("output_type_id == 0.5")["value"].tolist() == pytest.approx(
        [0.03 * factor] * 4, rel=0.1
    )


def two_tasks(folder, outputs):
    """Write a hub's tasks.json with the targets "a" and "b", and return its path."""
    tasks = [
        {
            "task_ids": {
                "origin_date": {"optional": ["2024-01-06"]},
                "target": {"optional": [name]},
            },
            "output_type": outputs,
        }
        for name in "ab"
    ]
    rounds = [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": tasks}]
    (path := folder / "tasks.json").write_text(json.dumps({"rounds": rounds}))
    return path


def rows(output, targets, ids, values):
    cells = {"target": targets, "output_type": output, "output_type_id": ids, "value": values}
    return pd.DataFrame({"origin_date": "2024-01-06", **cells})


def test_two_tasks_cannot_share_a_samples_id(tmp_path):
    tasks = two_tasks(tmp_path, {"sample": {"output_type_id_params": {"type": "integer"}}})
    be.check_hub_file(rows("sample", ["a", "b"], [1, 2], 5), tasks)
    with pytest.raises(be.InputError, match="ID is used in several modelling tasks"):
        be.check_hub_file(rows("sample", ["a", "b"], [1, 1], 5), tasks)


def test_probabilities_sum_to_1_as_closely_as_the_hub_asks(tmp_path):
    tasks = two_tasks(tmp_path, {"pmf": {"output_type_id": {"required": ["up", "down"]}}})
    be.check_hub_file(rows("pmf", "a", ["up", "down"], [0.5, 0.5 + 1e-8]), tasks)
    with pytest.raises(be.InputError, match="do not sum to 1"):
        be.check_hub_file(rows("pmf", "a", ["up", "down"], [0.5, 0.5 + 1e-7]), tasks)
