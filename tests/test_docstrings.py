"""The examples in docstrings run, and what is public has parameters and an example."""

import doctest
import importlib
import inspect
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from tests.release.interface import RESULTS, declared

PACKAGE = Path(be.__file__).parent
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)
MEMBERS = declared()
EXPORTED = {*be.__all__, *(f"models.{name}" for name in be.models.__all__), *MEMBERS}


def public(name):
    return reduce(getattr, name.split("."), be)


def is_used_by_calling(name):
    thing = public(name)
    return callable(thing) and not (isinstance(thing, type) and issubclass(thing, Exception))


def arguments(name):
    return [key for key in inspect.signature(public(name)).parameters if key != "self"]


def has_section(thing, title):
    return bool(re.search(rf"^{title}\n-+$", inspect.getdoc(thing) or "", re.MULTILINE))


def has_own_example(thing):
    # inspect.getdoc would fall back on an ancestor's docstring.
    text = inspect.cleandoc(thing.__doc__ or "")
    return bool(re.search(r"^Examples\n-+$.*^>>> ", text, re.MULTILINE | re.DOTALL))


CALLABLES = sorted(filter(is_used_by_calling, EXPORTED))
METHODS = [f"{name}.{member}" for name, members in MEMBERS.items() for member in members]
WITH_ARGUMENTS = [
    name
    for name in (*CALLABLES, *filter(is_used_by_calling, METHODS))
    if name not in RESULTS and arguments(name)
]


@pytest.fixture(scope="module")
def namespace():
    counts = be.load_dataset("china-provinces", region="Henan")
    fit = be.fit(counts, "gompertz", seed=1)
    return {"be": be, "np": np, "pd": pd, "counts": counts, "fit": fit}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, namespace, registry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(module), globs=namespace, verbose=False)
    assert not result.failed


@pytest.mark.parametrize("name", WITH_ARGUMENTS)
def test_arguments_are_described(name):
    # A class may leave its settings to the class that it has them from.
    thing = public(name)
    assert any(has_section(owner, "Parameters") for owner in getattr(thing, "__mro__", [thing]))


@pytest.mark.parametrize("name", [name for name in CALLABLES if name not in RESULTS])
def test_there_is_an_example(name):
    assert has_own_example(public(name))
