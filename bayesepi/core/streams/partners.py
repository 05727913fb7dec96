"""Matching a signal by name to its auxiliary column: a site's flow, or a survey's sample size."""

from collections.abc import Sequence


def partner_of(signal: str, candidates: Sequence[str], rivals: Sequence[str] = ()) -> str | None:
    """Return the candidate that shares most words with the signal, or None if none or a tie.

    A candidate that shares more words with a rival, such as another site, is that rival's.
    """

    def shared(first: str, second: str) -> int:
        return len(set(first.split("_")) & set(second.split("_")))

    scores = {
        name: shared(name, signal)
        for name in candidates
        if name != signal and all(shared(name, rival) <= shared(name, signal) for rival in rivals)
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    return best[0] if len(best) == 1 else None
