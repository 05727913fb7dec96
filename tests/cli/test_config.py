"""--config, and the config.toml that each run writes."""

import io
import tomllib

import pandas as pd
import pytest

from bayesepi.cli.main import run
from tests.counts.test_surveillance import wave

NAME = 'Saint "É" \\ 1'


def command(*arguments):
    with pytest.raises(SystemExit) as ended:
        run(list(map(str, arguments)))
    return ended.value.code


def table(path, weeks, header="Fälle neu"):
    dates = pd.date_range("2024-01-06", periods=weeks, freq="7D")
    rows = [
        pd.DataFrame({"date": dates, "region": name, header: wave(50, 1, 30)[:weeks]})
        for name in (NAME, "Other")
    ]
    pd.concat(rows).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("config")
    flags = ["--model", "baseline", "--horizon", 2, "--region", NAME, "--above", 40.5]
    assert command("forecast", table(folder / "a.csv", 20), "--out", folder / "out", *flags) == 0
    return folder


def test_a_run_is_repeated_by_its_config(first, tmp_path, capsys):
    config = first / "out/config.toml"
    written = tomllib.loads(config.read_text(encoding="utf-8"))
    assert (written["region"], written["horizon"]) == ([NAME], 2)
    assert not {"out", "source"} & set(written)
    capsys.readouterr()
    assert command("forecast", first / "a.csv", "--config", config, "--out", tmp_path) == 0
    assert capsys.readouterr().out.startswith(f"Read {first / 'a.csv'}: 1 region, ")
    for name in ("forecast.csv", "chances.csv", "config.toml"):
        assert (tmp_path / name).read_bytes() == (first / "out" / name).read_bytes()


def test_next_weeks_file_and_a_flag_that_wins(first, tmp_path):
    later, out = table(tmp_path / "b.csv", 21), tmp_path / "out"
    assert command("forecast", later, "--config", first / "out", "--horizon", 1, "--out", out) == 0
    rows = pd.read_csv(out / "forecast.csv")
    assert (set(rows["region"]), set(rows["date"])) == ({NAME}, {"2024-06-01"})


def test_other_commands_take_it_and_a_changed_reading_is_told(first, tmp_path, capsys):
    config = first / "out/config.toml"
    assert command("inspect", table(tmp_path / "c.csv", 21, "deaths"), "--config", config) == 0
    assert "'Fälle neu' was 'cases, new', and is not read" in capsys.readouterr().out
    flags = ["--config", config, "--cutoffs", 2, "--out", tmp_path / "out"]
    assert command("backtest", first / "a.csv", *flags) == 0
    written = tomllib.loads((tmp_path / "out/config.toml").read_text(encoding="utf-8"))
    assert (written["model"], written["cutoffs"]) == (["baseline"], 2)


def test_a_date_in_a_config_is_pointed_out(first, tmp_path, capsys):
    (config := tmp_path / "c.toml").write_text("until = 2024-03-02\nweekly = false\n")
    assert command("inspect", first / "a.csv", "--config", config) == 0
    printed = capsys.readouterr()
    assert "gives --until 2024-03-02" in printed.err
    assert "2024-01-06 to 2024-03-02" in printed.out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horizen = 3", "horizen is not a flag. Did you mean horizon?"),
        ("signal = cases", "is not TOML"),
        ("weekly = 'yes'", "must be true or false"),
        ("signal = ['a', 'b']", "has 2 values"),
        (None, "cannot be opened"),
    ],
)
def test_a_bad_config_names_its_fault(first, tmp_path, capsys, text, message):
    if text:
        (tmp_path / "c.toml").write_text(text)
    assert command("inspect", first / "a.csv", "--config", tmp_path / "c.toml") == 2
    assert message in capsys.readouterr().err


def test_several_files_on_the_command_line(first, tmp_path, capsys):
    assert (
        command("inspect", first / "a.csv", table(tmp_path / "d.csv", 20, "deaths"), "--csv") == 0
    )
    rows = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert rows["signal"].value_counts().to_dict() == {"cases": 40, "deaths": 40}
