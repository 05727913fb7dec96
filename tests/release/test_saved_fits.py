"""What users saved in any format opens whole, and forecasts as it did."""

import gzip
import json
from pathlib import Path

import pytest

import bayesepi as be

FOLDER = Path(__file__).with_name("format1")
VERSIONS = {"format1": "0.1.0", "format2": "0.2.0"}
EXPECTED = {
    name: expected | {"folder": FOLDER.with_name(folder)}
    for folder in VERSIONS
    for name, expected in json.loads(
        (FOLDER.with_name(folder) / "expected.json").read_text()
    ).items()
}


def opened(name, folder):
    (path := folder / "fit.nc").write_bytes(
        gzip.decompress((EXPECTED[name]["folder"] / f"{name}.nc.gz").read_bytes())
    )
    return be.load_fit(path)


@pytest.mark.slow
@pytest.mark.both
@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit(name, tmp_path):
    fit = opened(name, tmp_path)
    sums = {k: float(own.astype(float).sum()) for k, own in fit.posterior.items()}
    assert sums == pytest.approx(EXPECTED[name]["sums"])
    regions = EXPECTED[name].get("regions", ["Henan"])
    assert (fit.regions, fit.seed, fit.versions["bayesepi"]) == (
        regions,
        1,
        VERSIONS[EXPECTED[name]["folder"].name],
    )
    # NumPy does not promise the same random numbers in every release.
    week = fit.forecast(7)[fit.signal].sum("date").median()
    assert float(week) == pytest.approx(EXPECTED[name]["week"], rel=0.25)
    assert fit.summary()["median"].notna().any()
    assert not fit.check()["failed"].all()
    fit.save(tmp_path / "again.nc")
    assert be.load_fit(tmp_path / "again.nc").posterior.identical(fit.posterior)


def test_a_model_file(tmp_path):
    model = be.models.from_toml(FOLDER / "model.toml")
    assert model.declaration == opened("compartmental", tmp_path).model.declaration
    assert list(model.declaration.observed) == ["cases", "admissions"]
