import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
import typer

import bayesepi as be
from bayesepi.cli.main import app, run
from bayesepi.counts.describe import counts_table
from bayesepi.counts.options import ReadArguments
from bayesepi.files import write_csv
from tests.helpers import HOSTILE_NAMES, bayesepi

FILES = ["config.toml", "fit.nc", "forecast.csv", "outlook.csv", "report.html", "summary.csv"]


@pytest.fixture
def source(counts, tmp_path):
    write_csv(counts_table(counts.sel(region=HOSTILE_NAMES)), tmp_path / "counts.csv")
    return tmp_path / "counts.csv"


@pytest.fixture
def earlier(tmp_path):
    (folder := tmp_path / "out").mkdir()
    for name in FILES:
        (folder / name).write_text("earlier")
    return folder


def untouched(folder):
    return {path.name: path.read_text() for path in folder.iterdir()} == dict.fromkeys(
        FILES, "earlier"
    )


def call(*arguments):
    with pytest.raises(SystemExit) as exited:
        run([str(argument) for argument in arguments])
    return exited.value.code


def test_forecast_writes_its_files(source, earlier, fit, capsys):
    assert (
        call(
            "forecast",
            source,
            "--model",
            "boltzmann",
            "--horizon",
            3,
            "--seed",
            1,
            "--out",
            earlier,
        )
        == 0
    )
    printed = capsys.readouterr()
    assert f"Report: {earlier / 'report.html'}" in printed.out
    assert "5/5" in printed.err
    assert sorted(path.name for path in earlier.iterdir()) == [*FILES, "total.csv"]
    table = pd.read_csv(earlier / "forecast.csv")
    assert list(table) == ["region", "signal", "date", "kind", "quantile", "value"]
    assert set(table["region"]) == {"<script>alert(1)</script>", "'=1+1", "$x$", "湖北"}
    assert list(table["date"].unique()) == ["2021-04-20", "2021-04-21", "2021-04-22"]
    in_python = be.forecast_table(fit, 3).query("region == '$x$'")["value"]
    assert table.query("region == '$x$'")["value"].tolist() == in_python.tolist()
    assert "'=1+1" in set(pd.read_csv(earlier / "summary.csv")["region"])

    before = (earlier / "forecast.csv").read_bytes()
    assert call("forecast", earlier / "fit.nc", "--horizon", 3, "--out", earlier) == 0
    assert (earlier / "forecast.csv").read_bytes() == before


def test_flags_choose_regions_dates_and_weeks(source, earlier):
    flags = ["--region", "湖北", "--until", "2021-04-15", "--weekly", "--horizon", 2]
    assert call("forecast", source, "--model", "boltzmann", *flags, "--out", earlier) == 0
    table = pd.read_csv(earlier / "forecast.csv")
    assert set(zip(table["region"], table["date"], strict=True)) == {
        ("湖北", "2021-04-17"),
        ("湖北", "2021-04-24"),
    }


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (None, [], "no such file"),
        ("", [], "empty"),
        ("place,cases\nA,1\nB,2", [], "no date column"),
        ("date,cases\n2020-01-01,1\n2020-01-02,few\n", [], "row 3, column 'cases' holds 'few'"),
        ("date,new cases\n2020-01-01,1\n2020-01-02,4\n", [], "Too few points"),
        ("date,deaths,tests\n2020-01-01,0,0\n2020-01-02,0,0\n", [], "Choose one with --signal"),
        ("china-provinces", ["--model", "boltzman"], "Did you mean 'boltzmann'"),
        ("china-provinces", ["--region", "Hubie"], "Did you mean 'Hubei'"),
        ("china-provinces", ["--horizon", 0], "horizon is 0"),
        ("china-provinces", ["--until", "01/02/2020"], "YYYY-MM-DD"),
        ("china-provinces", ["--until", "2019-01-01"], "No dates are left"),
        ("china-provinces", ["--population", 5], "several regions"),
        ("china-province", [], "Did you mean 'china-provinces'"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_earlier_output(
    tmp_path, earlier, capsys, content, flags, message
):
    source = content if content and content.startswith("china") else tmp_path / "bad.csv"
    if content is not None and source != content:
        source.write_text(content)
    assert call("forecast", source, *flags, "--out", earlier) == 2
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert message in line
    assert not printed.out
    assert untouched(earlier)


def test_a_truncated_fit_leaves_earlier_output(saved_fit, tmp_path, earlier):
    (tmp_path / "fit.nc").write_bytes(saved_fit.read_bytes()[:100_000])
    result = bayesepi("forecast", tmp_path / "fit.nc", "--out", earlier)
    assert result.returncode == 2
    assert len(result.stderr.splitlines()) == 1
    assert "cut short" in result.stderr
    assert untouched(earlier)


def test_an_unwritable_folder_is_refused_before_fitting(earlier, capsys):
    assert call("forecast", "china-provinces", "--out", earlier / "fit.nc" / "below") == 2
    assert "Cannot write to" in capsys.readouterr().err
    assert untouched(earlier)


@pytest.mark.slow
@pytest.mark.both
def test_a_full_disk_leaves_earlier_output(saved_fit, earlier):
    resource = pytest.importorskip("resource", reason="needs a POSIX system")

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))

    result = bayesepi("forecast", saved_fit, "--out", earlier, preexec_fn=small_disk)
    assert result.returncode == 2
    assert "Cannot write to" in result.stderr
    assert "Traceback" not in result.stderr
    assert untouched(earlier)


def interrupt(arguments, ready):
    process = subprocess.Popen(
        [sys.executable, "-m", "bayesepi", *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    while process.poll() is None and not ready(process):
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "Traceback" not in errors
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


@pytest.mark.slow
def test_ctrl_c_while_fitting_leaves_nothing(earlier):
    # This takes minutes, so even a fast machine is still sampling when it is interrupted.
    arguments = ["forecast", "china-provinces", "--model", "curves", "--draws", 20_000]
    started = time.monotonic()
    interrupt([*arguments, "--out", earlier], lambda _: time.monotonic() > started + 8)
    assert untouched(earlier)


@pytest.mark.slow
def test_ctrl_c_while_writing_leaves_nothing(saved_fit, earlier):
    # The tables are staged first, while a forked process is preparing fit.nc.
    interrupt(["forecast", saved_fit, "--out", earlier], lambda _: any(earlier.glob(".*/*.csv")))
    assert untouched(earlier)


def test_inspect_says_how_the_file_was_read(tmp_path, capsys):
    path = tmp_path / "counts.csv"
    path.write_text("Day;Lat;Total cases\n13.01.2020;1,5;4\n14.01.2020;1,5;9\n16.01.2020;1,5;8\n")
    assert call("inspect", path, "--kind", "cumulative") == 0
    text = capsys.readouterr().out
    for part in (
        "long",
        "day first",
        "Lat: a coordinate",
        "daily",
        "8 in all, 1 day missing, 1 correction",
    ):
        assert part in text
    assert bayesepi("inspect", path, "--kind", "cumulative", "--csv").stdout.splitlines() == [
        "region,date,signal,new,cumulative",
        "all,2020-01-13,cases,4,4",
        "all,2020-01-14,cases,5,9",
        "all,2020-01-16,cases,-1,8",
    ]


def test_datasets_lists_licences_and_credits(capsys):
    assert call("datasets") == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("china-provinces", "CC-BY-4.0", "Robert Koch-Institut"))


@pytest.mark.parametrize("command", ["forecast", "inspect"])
def test_every_reading_option_is_a_flag(command):
    flags = {parameter.name for parameter in typer.main.get_command(app).commands[command].params}
    assert set(ReadArguments.__annotations__) <= flags


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], "numpy"),
        (["forecast", "--help"], "numpy"),
        (["inspect", "china-provinces"], "pytensor"),
    ],
)
def test_light_commands_import_nothing_heavy(arguments, unwanted):
    result = bayesepi(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0
    assert "typer" in result.stderr
    assert unwanted not in result.stderr


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (["forecast"], "total.csv"),
        (["backtest"], "scores.csv"),
        (["alerts"], "alerts.csv"),
        (["nowcast"], "nowcast.csv"),
        (["delay", "--from", "onset", "--to", "report"], "delay.csv"),
    ],
)
def test_no_command_writes_over_its_input(source, command, name, capsys):
    path = source.rename(source.with_name(name))
    assert call(*command, path, "--out", path.parent) == 2
    assert "is an input" in capsys.readouterr().err


def test_a_forecast_empties_an_earlier_one_s_tables_and_no_others(source, tmp_path):
    flags = ["--model", "baseline", "--seed", 1, "--out", tmp_path]
    assert not call("forecast", source, *flags, "--above", 5)
    own = "region,date,deaths\nx,2021-03-01,4\n"
    (tmp_path / "season.csv").write_text(own)
    assert not call("forecast", source, *flags, "--region", "$x$")
    assert (tmp_path / "season.csv").read_text() == own
    for name in ("total.csv", "chances.csv"):
        assert (tmp_path / name).read_text() == "region\n"
