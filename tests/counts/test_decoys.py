"""A table among decoys gives its known counts or a question, and each offered flag works."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.cli.main import run
from bayesepi.counts.dataset import choose_signal, is_count, main_signals
from tests.counts.decoys import offers_in, written

SEEDS = range(120)


def inspected(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        run(["inspect", *map(str, arguments)])
    return ended.value.code, capsys.readouterr()


def is_known(figures, known):
    """Whether new counts over (region, date) are the known ones, under any names for regions."""
    same_dates = list(figures.columns) == list(known.columns)
    return same_dates and sorted(figures.values.tolist()) == sorted(known.values.tolist())


def outcome(seed, folder, capsys):
    """ "read" or "asked". Any other counts fail."""
    one, path = written(seed), folder / "table.csv"
    one.table.to_csv(path, sep=one.delimiter, index=False)
    try:
        counts = be.read_counts(path)
    except be.InputError as error:
        follow_each_offer(str(error), path, one.counts, capsys)
        return "asked"
    new = be.new_counts(counts)
    right = [k for k in main_signals(counts) if is_known(new[k].to_pandas(), one.counts)]
    assert right, f"other counts: {list(counts)}"
    assert is_count(counts[right[0]])
    try:
        chosen = choose_signal(counts)
    except be.InputError:
        return "asked"
    assert chosen in right
    return "read"


def follow_each_offer(message, path, known, capsys):
    cause, offers = offers_in(message)
    assert offers, message
    assert not re.search(r"(?<!\S)--[a-z]", cause)
    gives_the_counts = False
    for offer in offers:
        flags, regions = re.match(r"(.*?): (\d+) regions?, ", offer).groups()
        status, printed = inspected(capsys, path, *shlex.split(flags), "--csv")
        assert status == 0, offer
        rows = pd.read_csv(io.StringIO(printed.out), parse_dates=["date"], dtype={"region": str})
        assert rows["region"].nunique() == int(regions)
        for _, signal in rows.groupby("signal"):
            figures = signal.pivot(index="region", columns="date", values="new")
            gives_the_counts |= is_known(figures, known)
    assert gives_the_counts, message


@pytest.mark.slow
def test_known_counts_or_a_question(tmp_path, capsys):
    outcomes = []
    for seed in SEEDS:
        try:
            outcomes.append(outcome(seed, tmp_path, capsys))
        except AssertionError as failure:
            raise AssertionError(f"seed {seed}:\n{written(seed).table.head()}") from failure
    # A reader that always asked would never be wrong.
    assert np.mean(np.equal(outcomes, "read")) > 0.75
