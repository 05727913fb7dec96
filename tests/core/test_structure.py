"""Families stay in their folders, and no files import each other: not lazily, nor for types."""

import ast
import graphlib
from pathlib import Path

import bayesepi as be

PACKAGE = Path(be.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
# The package's own front page exports `models`.
OUTSIDE = [name for name in TREES if name.split(".")[1:2] not in ([], ["models"], ["papers"])]


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would go unseen here"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module


def test_there_is_no_import_circle():
    needs = {name: set(imported(tree)) & TREES.keys() for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(TREES)


def test_nothing_outside_imports_a_family():
    used = {(name, module) for name in OUTSIDE for module in imported(TREES[name])}
    assert {module for _, module in used if module.startswith("bayesepi.models")} == {
        "bayesepi.models.registry"
    }


def test_nothing_outside_names_a_familys_class():
    families = {
        kind.__name__
        for name in be.models.__all__
        for kind in getattr(getattr(be.models, name), "__mro__", ())
        if kind.__module__.startswith("bayesepi.models")
    }
    assert {"Curve", "Ensemble", "CompartmentalSettings"} <= families
    # The noise called Poisson and PyMC's own Simulator are no families.
    for name in set(OUTSIDE) - {"bayesepi.probability.noise", "bayesepi.inference.abc.graph"}:
        words = {getattr(node, "id", getattr(node, "attr", "")) for node in ast.walk(TREES[name])}
        assert not words & families, name
