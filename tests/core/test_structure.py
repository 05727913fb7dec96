"""Families stay in their folders, and no files import each other when they run, even lazily."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import bayesepi as be
from bayesepi.models.registry import FAMILIES

PACKAGE = Path(be.__file__).parent
EXAMPLE = Path(__file__).parents[2] / "examples/cases.csv"
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
# The package's own front page exports `models`.
OUTSIDE = [name for name in TREES if name.split(".")[1:2] not in ([], ["models"], ["papers"])]


def nodes_that_run(node):
    """Every node but those under `if TYPE_CHECKING`, which only the type checker reads."""
    if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from nodes_that_run(child)


def imported(tree, walk=ast.walk):
    for node in walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would go unseen here"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module


def test_there_is_no_import_circle():
    needs = {
        name: set(imported(tree, nodes_that_run)) & TREES.keys() for name, tree in TREES.items()
    }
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
    assert {"Curve", "Ensemble", "Compartmental"} <= families
    # The noise called Poisson and PyMC's own Simulator are no families.
    for name in set(OUTSIDE) - {"bayesepi.probability.noise", "bayesepi.inference.abc.graph"}:
        words = {getattr(node, "id", getattr(node, "attr", "")) for node in ast.walk(TREES[name])}
        assert not words & families, name


def test_each_built_in_family_is_listed_under_its_own_name():
    assert {name: family.name for name, family in FAMILIES.items()} == {k: k for k in FAMILIES}


def test_the_default_forecast_loads_no_library_that_it_does_not_use(tmp_path):
    program = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
        "from bayesepi.cli.main import main; main()"
    )
    arguments = ["forecast", EXAMPLE, "--seed", "1", "--out", tmp_path]
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, text=True
    )
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "xarray" in loaded, done.stderr
    assert not loaded & {"sympy", "arviz", "pymc", "pytensor", "torch"}
