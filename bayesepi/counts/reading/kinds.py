"""Deciding whether each signal's counts are new in each period, or cumulative.

A kind that the user states is taken first, then the one that the header names, and then the one
that the values suggest. If none of these settles it, the user is asked. Arrays of values have the
shape (region, date).
"""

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
# The same, for the changes of all regions together.
_LONG_RUN_IN_ALL = 200
# A run of this many steps is enough if the series levels off, as a total does after an outbreak.
_SHORT_RUN = 7


@dataclass(frozen=True)
class Candidate:
    """One column that could supply a signal's values, with what is said of its kind."""

    header: str
    # The kind that the header names: "new", "cumulative", "total" (which may be either) or None.
    hint: str | None
    values: Array
    # The kind that the user gave.
    stated: str | None = None
    # The header of the table's column, without the label of any column of signals.
    column: str = ""


def _evidence(values: Array) -> str:
    """Return the kind that the values alone suggest, as `_evidence_of_steps` names it.

    A negative value is evidence of new counts, unless the steps clearly show a running total.
    """
    evidence = _evidence_of_steps(values)
    return "new" if evidence != "cumulative" and (values < 0).any() else evidence


def _evidence_of_steps(values: Array) -> str:
    """Classify the values by their changes from one date to the next.

    The result is "new" if falls are frequent and large, and "unclear" if they are too many for a
    total but too few for new counts. With hardly any falls it is "cumulative" if the run is long or
    levels off, and otherwise "rising", which early growth could explain too. It is "either" if the
    values sum to zero or there are no steps.
    """
    steps = dataset.increments(values)
    if not np.nansum(values) or np.isnan(steps).all():
        return "either"
    falls = np.count_nonzero(steps < 0)
    changes_by_region = np.count_nonzero(np.abs(steps) > 0, axis=1)
    total_fall = -steps[steps < 0].sum()
    total_rise = steps[steps > 0].sum()
    # A few falls may be corrections of a total, so they must be larger to show new counts.
    if (
        falls >= max(2, 0.2 * changes_by_region.sum())
        and total_fall >= (0.15 if falls < 8 else 0.03) * total_rise
    ):
        return "new"
    if falls > 0.1 * changes_by_region.sum() or total_fall > 0.5 * total_rise:
        return "unclear"
    main_region_steps = steps[np.nansum(steps, axis=1).argmax()]
    main_region_steps = main_region_steps[~np.isnan(main_region_steps)]
    levels_off = (
        main_region_steps.size >= _SHORT_RUN
        and 0 <= main_region_steps[-3:].mean() <= main_region_steps.max() / 3
    )
    levels_off = (
        levels_off and changes_by_region.max() >= _SHORT_RUN - 2 and total_fall <= 0.1 * total_rise
    )
    long_run = changes_by_region.max() >= _LONG_RUN or changes_by_region.sum() >= _LONG_RUN_IN_ALL
    return "cumulative" if levels_off or long_run else "rising"


def _matches_rise(new: Array, total: Array) -> Array:
    """Mark where new[t] = total[t] − total[t−1], or either is unknown. Shape (region, date − 1)."""
    return np.asarray(~(np.abs(np.diff(total, axis=1) - new[:, 1:]) > 1e-6))


def settle_kinds(
    signals: Mapping[str, Sequence[Candidate]], record: Record
) -> tuple[dict[str, tuple[Candidate, str]], dict[str, Question]]:
    """Choose each signal's column, and decide whether it is "new" or "cumulative".

    Returns the (candidate, kind) of each signal that could be settled, and a question for the user
    about each of the others.
    """
    settled: dict[str, tuple[Candidate, str]] = {}
    unlabelled: dict[str, tuple[Candidate, str]] = {}
    questions: dict[str, Question] = {}
    for signal, candidates in signals.items():
        first = candidates[0]
        try:
            if len(candidates) > 1:
                settled[signal] = _choose_new_or_cumulative(signal, candidates, record)
            elif first.stated:
                settled[signal] = first, first.stated
            elif kind := _by_header(signal, first, evidence := _evidence(first.values)):
                settled[signal] = first, kind
            else:
                unlabelled[signal] = first, evidence
        except Question as question:
            questions[signal] = question
    clear_kinds = {evidence for _, evidence in unlabelled.values()} & {"new", "cumulative"}
    for signal, (candidate, evidence) in unlabelled.items():
        if (kind := _by_values(evidence, clear_kinds)) is None:
            cause = (
                f"{signal} could be new counts or a running total: no header says which, and the "
                "figures fit both."
            )
            # Columns that are headed alike are answered together.
            together = len(unlabelled) == len(signals) and not clear_kinds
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
    """Return the two choices of --kind, for one signal or for all at once."""
    return [choice(kind=[kind if for_all else f"{signal}={kind}"]) for kind in COUNT_KINDS]


def _by_header(signal: str, candidate: Candidate, evidence: str) -> str | None:
    """Return the kind that the header names, or None if it does not settle the kind.

    "Total" means cumulative only if the values allow it. A "cumulative" column that behaves like
    new counts raises a question.
    """
    if candidate.hint == "cumulative" and evidence == "new" and not (candidate.values < 0).any():
        raise Question(
            f"{candidate.header!r} is headed as cumulative, but rises and falls like new counts.",
            _either_kind(signal),
        )
    if candidate.hint == "total":
        return "cumulative" if evidence in ("cumulative", "rising", "either") else None
    return candidate.hint


def _by_values(evidence: str, clear_kinds: set[str]) -> str | None:
    """Return the kind of a column whose header names none, or None if it stays in doubt.

    Columns that are headed alike are of one kind, so a doubtful one may follow the `clear_kinds`
    that the values of the others show.
    """
    if evidence in ("new", "cumulative"):
        return evidence
    if clear_kinds == {"cumulative"} and evidence in ("rising", "either"):
        return "cumulative"
    if evidence == "either" or (clear_kinds == {"new"} and evidence == "unclear"):
        return "new"
    return None


def _choose_new_or_cumulative(
    signal: str, candidates: Sequence[Candidate], record: Record
) -> tuple[Candidate, str]:
    """Choose between two columns of one signal, such as "new_cases" and "total_cases".

    Returns the chosen column and its kind. A question is raised if the columns are not such a pair,
    or if they disagree and the user has stated no kind.
    """
    headers = listing(repr(candidate.header) for candidate in candidates)
    stated_kind = candidates[0].stated
    rank = {"new": 0, None: 1, "total": 2, "cumulative": 3}
    new, total = sorted(candidates, key=lambda candidate: rank[candidate.hint])[:2]
    if new.hint == total.hint and _matches_rise(total.values, new.values).all():
        new, total = total, new
    agree = _matches_rise(new.values, total.values)
    headed_apart = new.hint == "new" != total.hint or rank[total.hint] > 1 >= rank[new.hint]
    overlap = (~np.isnan(new.values) & ~np.isnan(total.values)).any()
    if len(candidates) > 2 or not overlap or not (headed_apart or agree.all()):
        columns = dict.fromkeys(candidate.column for candidate in candidates)
        choices = [choice(count_column=[column]) for column in columns if column]
        if len(columns) < len(candidates):
            choices = [choice(signal=candidate.header) for candidate in candidates]
        raise Question(f"{headers} all count {signal}.", choices)
    if not stated_kind and not agree.all():
        raise Question(
            f"{new.header!r} is not the rise in {total.header!r}: they differ on "
            f"{np.count_nonzero(~agree):,} of their dates.",
            _either_kind(signal),
        )
    # Totals cover gaps and earlier cases. With neither, prefer new counts: they keep the first day.
    total_is_cumsum = np.array_equal(np.nancumsum(new.values, axis=1), total.values)
    new_has_fewer_gaps = np.isnan(new.values).sum() < np.isnan(total.values).sum()
    kind = stated_kind or ("new" if new_has_fewer_gaps or total_is_cumsum else "cumulative")
    chosen, other = (new, total) if kind == "new" else (total, new)
    record.ignored[other.header] = f"{signal} is read from {chosen.header!r}"
    return chosen, kind
