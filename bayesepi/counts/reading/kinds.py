"""Telling new counts from cumulative ones. Arrays are over (region, date)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts import dataset
from bayesepi.counts.options import COUNT_KINDS
from bayesepi.counts.questions import Choice, Question, choice
from bayesepi.counts.reading.record import Record
from bayesepi.errors import listing

# New counts are noisy: a run of this many changes with hardly a fall is a running total.
_LONG_RUN = 25
_LONG_RUN_IN_ALL = 200
_SHORT_RUN = 7


@dataclass(frozen=True)
class Candidate:
    """One header's figures for a signal, and what the header says that they are."""

    header: str
    hint: str | None
    values: Array
    # The kind that the user gave.
    stated: str | None = None
    column: str = ""


def _evidence(values: Array) -> str:
    """What the figures alone say: "new", "cumulative", "rising", "unclear" or "either"."""
    evidence = _evidence_of_steps(values)
    return "new" if evidence != "cumulative" and (values < 0).any() else evidence


def _evidence_of_steps(values: Array) -> str:
    steps = dataset.steps(values)
    if not np.nansum(values) or np.isnan(steps).all():
        return "either"
    falls, changes = np.count_nonzero(steps < 0), np.count_nonzero(np.abs(steps) > 0, axis=1)
    fallen, risen = -steps[steps < 0].sum(), steps[steps > 0].sum()
    if falls >= max(2, 0.2 * changes.sum()) and fallen >= (0.15 if falls < 8 else 0.03) * risen:
        return "new"
    if falls > 0.1 * changes.sum() or fallen > 0.5 * risen:
        return "unclear"
    largest = steps[np.nansum(steps, axis=1).argmax()]
    largest = largest[~np.isnan(largest)]
    levels_off = largest.size >= _SHORT_RUN and 0 <= largest[-3:].mean() <= largest.max() / 3
    levels_off = levels_off and changes.max() >= _SHORT_RUN - 2 and fallen <= 0.1 * risen
    long_run = changes.max() >= _LONG_RUN or changes.sum() >= _LONG_RUN_IN_ALL
    return "cumulative" if levels_off or long_run else "rising"


def _agree(new: Array, total: Array) -> Array:
    """Where new counts are the day-to-day rise of a total, or the two cannot be compared."""
    return np.asarray(~(np.abs(np.diff(total, axis=1) - new[:, 1:]) > 1e-6))


def settle_kinds(
    signals: Mapping[str, Sequence[Candidate]], record: Record
) -> tuple[dict[str, tuple[Candidate, str]], dict[str, Question]]:
    """For each signal, the figures to use and their kind; or else the question that it raises."""
    settled: dict[str, tuple[Candidate, str]] = {}
    silent: dict[str, tuple[Candidate, str]] = {}
    questions: dict[str, Question] = {}
    for signal, candidates in signals.items():
        first = candidates[0]
        try:
            if len(candidates) > 1:
                settled[signal] = _one_of_two(signal, candidates, record)
            elif first.stated:
                settled[signal] = first, first.stated
            elif kind := _by_header(signal, first, evidence := _evidence(first.values)):
                settled[signal] = first, kind
            else:
                silent[signal] = first, evidence
        except Question as question:
            questions[signal] = question
    clear = {evidence for _, evidence in silent.values()} & {"new", "cumulative"}
    for signal, (candidate, evidence) in silent.items():
        if (kind := _by_values(evidence, clear)) is None:
            cause = (
                f"{signal} could be new counts or a running total: no header says which, and the "
                "figures fit both."
            )
            # Columns that are headed alike are answered together.
            together = len(silent) == len(signals) and not clear
            questions[signal] = Question(cause, _either_kind(signal, together))
            continue
        settled[signal] = candidate, kind
        if kind == "cumulative":
            as_new = _either_kind(signal, for_all=len(signals) == 1)[0]
            record.notice(
                f"No header says so, but {signal} was read as cumulative, because it hardly ever "
                f"falls. If it is new counts, give {as_new.flags}."
            )
    return {signal: settled[signal] for signal in signals if signal in settled}, questions


def _either_kind(signal: str, for_all: bool = False) -> list[Choice]:
    return [choice(kind=[kind if for_all else f"{signal}={kind}"]) for kind in COUNT_KINDS]


def _by_header(signal: str, candidate: Candidate, evidence: str) -> str | None:
    if candidate.hint == "cumulative" and evidence == "new" and not (candidate.values < 0).any():
        raise Question(
            f"{candidate.header!r} is headed as cumulative, but rises and falls like new counts.",
            _either_kind(signal),
        )
    if candidate.hint == "total":
        return "cumulative" if evidence in ("cumulative", "rising", "either") else None
    return candidate.hint


def _by_values(evidence: str, clear: set[str]) -> str | None:
    """Columns that are headed alike are of one kind, so a doubtful one may follow a clear one."""
    if evidence in ("new", "cumulative"):
        return evidence
    if clear == {"cumulative"} and evidence in ("rising", "either"):
        return "cumulative"
    if evidence == "either" or (clear == {"new"} and evidence == "unclear"):
        return "new"
    return None


def _one_of_two(
    signal: str, candidates: Sequence[Candidate], record: Record
) -> tuple[Candidate, str]:
    """A signal that the table gives both new and cumulative."""
    headers = listing(repr(candidate.header) for candidate in candidates)
    given = candidates[0].stated
    rank = {"new": 0, None: 1, "total": 2, "cumulative": 3}
    new, total = sorted(candidates, key=lambda candidate: rank[candidate.hint])[:2]
    if new.hint == total.hint and _agree(total.values, new.values).all():
        new, total = total, new
    agree = _agree(new.values, total.values)
    headed_apart = new.hint == "new" != total.hint or rank[total.hint] > 1 >= rank[new.hint]
    overlap = (~np.isnan(new.values) & ~np.isnan(total.values)).any()
    if len(candidates) > 2 or not overlap or not (headed_apart or agree.all()):
        columns = dict.fromkeys(candidate.column for candidate in candidates)
        choices = [choice(count_column=[column]) for column in columns if column]
        if len(columns) < len(candidates):
            choices = [choice(signal=candidate.header) for candidate in candidates]
        raise Question(f"{headers} all count {signal}.", choices)
    if not given and not agree.all():
        raise Question(
            f"{new.header!r} is not the rise in {total.header!r}: they differ on "
            f"{np.count_nonzero(~agree):,} of their dates.",
            _either_kind(signal),
        )
    # Totals cover gaps and earlier cases. With neither, prefer new counts: they keep the first day.
    same = np.array_equal(np.nancumsum(new.values, axis=1), total.values)
    fuller = np.isnan(new.values).sum() < np.isnan(total.values).sum()
    kind = given or ("new" if fuller or same else "cumulative")
    chosen, other = (new, total) if kind == "new" else (total, new)
    record.ignored[other.header] = f"{signal} is read from {chosen.header!r}"
    return chosen, kind
