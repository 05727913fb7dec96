"""How the files beside this were made, before gzip. They stand for users' own, so keep them."""

import json
from pathlib import Path

import bayesepi as be

HERE = Path(__file__).parent
MODELS = {
    "curve": be.models.Boltzmann(),
    "compartmental": be.models.from_toml(HERE / "model.toml"),
    "abc": be.models.MLSim(containment="2020-01-24"),
    "ensemble": be.models.curves(),
    "series": be.models.Ensemble(
        [be.models.Autoregression(), be.models.Renewal(engine="laplace")], spread=1.1
    ),
    "sindy": be.models.SINDy(),
}

if __name__ == "__main__":
    counts, expected = be.load_dataset("china-provinces", region="Henan"), {}
    for name, model in MODELS.items():
        fit = be.fit(counts, model, seed=1, draws=100 if name == "abc" else 40, chains=2)
        fit.save(HERE / f"{name}.nc")
        expected[name] = {
            "week": float(fit.forecast(7)["cases"].sum("date").median()),
            "sums": {k: float(own.astype(float).sum()) for k, own in fit.posterior.items()},
        }
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
