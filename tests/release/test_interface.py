"""Programs written against a release keep working."""

import bayesepi as be
from tests.release.interface import declared, lines, pinned


def test_nothing_that_was_released_is_lost_or_changed():
    assert pinned() - set(lines()) == set()


def test_whatever_is_new_gets_pinned():
    assert set(lines()) - pinned() == set(), "run: python -m tests.release.interface"


def test_the_reference_lists_exactly_what_is_exported():
    modules = {"effects", "families", "models", "plot", "streams"}
    exported = set(be.__all__) - {"__version__", *modules}
    exported |= {f"{module}.{own}" for module in modules for own in getattr(be, module).__all__}
    assert set(declared()) == exported
