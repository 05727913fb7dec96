"""Telling new counts from cumulative ones. Arrays are over (region, date)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts import dataset
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError, listing, unknown_name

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
    signals: Mapping[str, Sequence[Candidate]], options: ReadOptions, record: Record
) -> dict[str, tuple[Candidate, str]]:
    """For each signal, the figures to use and their kind."""
    for entry in options.kind:
        if (name := entry.rpartition("=")[0]) and name not in signals and options.signal is None:
            raise unknown_name("signal in --kind", name, signals)
    settled: dict[str, tuple[Candidate, str]] = {}
    silent: dict[str, tuple[Candidate, str]] = {}
    for signal, candidates in signals.items():
        given = options.kind_of(signal)
        if len(candidates) > 1:
            settled[signal] = _one_of_two(signal, candidates, given, record)
        elif given:
            settled[signal] = candidates[0], given
        elif kind := _by_header(signal, candidates[0], evidence := _evidence(candidates[0].values)):
            settled[signal] = candidates[0], kind
        else:
            silent[signal] = candidates[0], evidence
    clear = {evidence for _, evidence in silent.values()} & {"new", "cumulative"}
    for signal, (candidate, evidence) in silent.items():
        settled[signal] = candidate, _by_values(signal, evidence, clear)
        if settled[signal][1] == "cumulative":
            record.notice(
                f"No header says so, but {signal} was read as cumulative, because it hardly ever "
                "falls. If it is new counts, give --kind new."
            )
    return {signal: settled[signal] for signal in signals}


def _by_header(signal: str, candidate: Candidate, evidence: str) -> str | None:
    if candidate.hint == "cumulative" and evidence == "new" and not (candidate.values < 0).any():
        raise InputError(
            f"{candidate.header!r} is headed as cumulative, but rises and falls like new counts. "
            f"Give --kind {signal}=new or --kind {signal}=cumulative."
        )
    if candidate.hint == "total":
        return "cumulative" if evidence in ("cumulative", "rising", "either") else None
    return candidate.hint


def _by_values(signal: str, evidence: str, clear: set[str]) -> str:
    """Columns that are headed alike are of one kind, so a doubtful one may follow a clear one."""
    if evidence in ("new", "cumulative"):
        return evidence
    if clear == {"cumulative"} and evidence in ("rising", "either"):
        return "cumulative"
    if evidence == "either" or (clear == {"new"} and evidence == "unclear"):
        return "new"
    raise InputError(
        f"{signal} could be new counts or a running total: no header says which, and the figures "
        "fit both. Give --kind new or --kind cumulative."
    )


def _one_of_two(
    signal: str, candidates: Sequence[Candidate], given: str | None, record: Record
) -> tuple[Candidate, str]:
    """A signal that the table gives both new and cumulative."""
    headers = listing(repr(candidate.header) for candidate in candidates)
    rank = {"new": 0, None: 1, "total": 2, "cumulative": 3}
    new, total = sorted(candidates, key=lambda candidate: rank[candidate.hint])[:2]
    if new.hint == total.hint and _agree(total.values, new.values).all():
        new, total = total, new
    agree = _agree(new.values, total.values)
    headed_apart = new.hint == "new" != total.hint or rank[total.hint] > 1 >= rank[new.hint]
    overlap = (~np.isnan(new.values) & ~np.isnan(total.values)).any()
    if len(candidates) > 2 or not overlap or not (headed_apart or agree.all()):
        raise InputError(f"{headers} all count {signal}. Choose one with --count-column.")
    if not given and not agree.all():
        raise InputError(
            f"{new.header!r} is not the rise in {total.header!r}: they differ on "
            f"{np.count_nonzero(~agree):,} of their dates. Choose with --kind new or --kind "
            "cumulative."
        )
    # Totals cover gaps and earlier cases. With neither, prefer new counts: they keep the first day.
    same = np.array_equal(np.nancumsum(new.values, axis=1), total.values)
    fuller = np.isnan(new.values).sum() < np.isnan(total.values).sum()
    kind = given or ("new" if fuller or same else "cumulative")
    chosen, other = (new, total) if kind == "new" else (total, new)
    record.ignored[other.header] = f"{signal} is read from {chosen.header!r}"
    return chosen, kind
