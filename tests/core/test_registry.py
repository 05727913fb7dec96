"""Only what can be loaded again is saved."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import bayesepi as be
from bayesepi.models import Boltzmann, Ensemble, Gompertz, Process, register
from bayesepi.models.registry import check_loadable, settings_of


def test_a_subclass_that_keeps_its_name_is_not_saved_as_its_parent(fit, tmp_path):
    class Mine(Boltzmann):
        pass

    path = tmp_path / "fit.nc"
    path.write_text("an earlier fit")
    with pytest.raises(be.InputError, match="would be loaded as Boltzmann"):
        replace(fit, model=Mine()).save(path)
    assert path.read_text() == "an earlier fit"
    with pytest.raises(be.InputError, match="would be loaded as Boltzmann"):
        check_loadable(Ensemble([Gompertz(), Mine()]))
    with pytest.raises(be.InputError, match="another model's"):
        register(Mine)


def test_a_family_is_saved_once_it_is_registered(fit, tmp_path, registry):
    class Mine(Boltzmann):
        name = "mine"

    mine = replace(fit, model=Mine())
    with pytest.raises(be.InputError, match="register it"):
        mine.save(tmp_path / "fit.nc")
    assert register(Mine) is Mine
    mine.save(tmp_path / "fit.nc")
    assert type(be.load_fit(tmp_path / "fit.nc").model) is Mine


def test_settings_that_json_cannot_hold_are_refused(registry):
    @register
    @dataclass(frozen=True, kw_only=True)
    class Odd(Gompertz):
        name = "odd"
        extra: object = None

    check_loadable(Odd(extra=(1, 2)))
    for extra in ({1, 2}, np.exp):
        with pytest.raises(be.InputError, match="not saved"):
            check_loadable(Odd(extra=extra))


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (Gompertz(), "no model family"),
        (dict, "no model family"),
        (type("Nameless", (Process,), {}), "a name in lower case"),
        (type("Hollow", (Process,), {"name": "hollow"}), "must define default_priors, events"),
        (type("Auto", (Gompertz,), {"name": "auto"}), "another model's"),
        (type("Mixed", (Gompertz,), {"name": "ensemble"}), "another model's"),
    ],
)
def test_what_cannot_be_registered(family, message, registry):
    with pytest.raises(be.InputError, match=message):
        register(family)


@pytest.mark.parametrize(
    ("target", "message"),
    [("no_such_module:Family", "cannot be loaded"), ("bayesepi.models:SIR", "calls itself 'sir'")],
)
def test_a_broken_entry_point_is_named(target, message, tmp_path, monkeypatch, registry):
    (folder := tmp_path / "plugin-1.0.dist-info").mkdir()
    (folder / "METADATA").write_text("Name: plugin\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text(f"[bayesepi.models]\nbroken = {target}\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "drift" in settings_of("gompertz")
    with pytest.raises(be.InputError, match=message):
        be.models.named("broken")
