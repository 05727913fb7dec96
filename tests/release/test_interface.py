"""Programs written against a release keep working."""

import bayesepi as be
from tests.release.interface import declared, lines, pinned


def test_nothing_that_was_released_is_lost_or_changed():
    assert pinned() - set(lines()) == set()


def test_whatever_is_new_gets_pinned():
    assert set(lines()) - pinned() == set(), "run: python -m tests.release.interface"


def test_the_reference_lists_exactly_what_is_exported():
    exported = set(be.__all__) - {"__version__", "effects", "models", "plot", "streams"}
    exported |= {f"models.{own}" for own in be.models.__all__}
    exported |= {f"streams.{own}" for own in be.streams.__all__}
    exported |= {f"effects.{own}" for own in be.effects.__all__}
    exported |= {f"plot.{own}" for own in be.plot.__all__}
    assert set(declared()) == exported
