from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesepi as be
from bayesepi.errors import CacheWarning
from bayesepi.models import CASUIR, NeuralNetwork
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.models.automaton.network import Ranges, r_squared
from tests.automaton.helpers import NAMES, TRUE, geojson, outbreak

TINY = NeuralNetwork(channels=2, hidden=8, movies=100, epochs=3)
MODEL = CASUIR(map=geojson(), network=TINY)


def test_without_pytorch_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setattr("bayesepi.models.automaton.neural.find_spec", lambda name: None)
    with pytest.raises(be.InputError, match=r"need torch.*\[neural\].*exponential"):
        be.estimate(outbreak(), MODEL)
    with pytest.raises(be.InputError, match=r"\[neural\].*NUTS"):
        be.fit(outbreak(), replace(MODEL, engine="neural"))


def test_conv2lstm_refuses_a_value_that_it_could_not_keep_to():
    with pytest.raises(be.InputError, match="estimates diagnosis on ranges of its own"):
        be.estimate(outbreak(), replace(MODEL, priors={"diagnosis": 0.1}))


@pytest.mark.parametrize(
    "around", [{"transfer": 0.08, "infection": 0.293, "diagnosis": 0.129, "undiagnosed": 700}, None]
)
def test_the_ceiling_is_what_neighbours_in_the_two_combinations_reach(around):
    ranges, scaled = Ranges.of(around), np.random.default_rng(1).random((300_000, 4))
    p = ranges.values(scaled, 1)
    seen = [p["infection"] - p["diagnosis"], np.log(p["diagnosis"] * p["undiagnosed"])]
    binned = stats.binned_statistic_2d(*seen, scaled.T, bins=50, expand_binnumbers=True)
    by_bins = r_squared(scaled[:4000], binned.statistic[:, *(binned.binnumber[:, :4000] - 1)].T)
    ceiling = r_squared(scaled[:4000], ranges.best(scaled[:4000]))
    assert ceiling == pytest.approx(by_bins | {"transfer": 1}, abs=0.012)
    assert ceiling["diagnosis"] < 0.65


@pytest.mark.slow
@pytest.mark.torch
class TestWithPyTorch:
    def trainer(self, counts, model):
        from bayesepi.models.automaton.neural.point import PointTrainer
        from bayesepi.models.automaton.neural.posterior import PosteriorTrainer

        kind = PosteriorTrainer if model.engine == "neural" else PointTrainer
        return kind(MapCounts(model.settled(counts), counts))

    def test_the_published_network_has_the_papers_weights(self, networks):
        network = self.trainer(
            outbreak(), replace(MODEL, network=NeuralNetwork.published())
        ).untrained()
        convolutions = 64 * (9 + 1) + 3 * 64 * (9 * 64 + 1)
        lstm, dense = 4 * 256 * (13 * 13 * 64 + 256 + 2), 256 * 257 + 4 * 257
        assert sum(own.numel() for own in network.parameters()) == convolutions + lstm + dense

    def test_no_week_of_a_held_out_movie_is_trained_on_and_every_other_is(self, networks):
        trainer = self.trainer(outbreak(), MODEL)
        examples = [trainer.examples(epoch) for epoch in range(24)]
        held_out = trainer.movies[1][: trainer.held_out]
        assert not any(np.isin(targets, held_out).any() for _, targets in examples)
        assert sorted(weeks.day[0] for weeks, _ in examples) == list(range(24))

    def test_a_tiny_network_learns_growth_and_says_when_maps_are_unlike_its_own(self, networks):
        network = NeuralNetwork(channels=4, hidden=16, movies=1500, epochs=8, around=TRUE)
        point = be.estimate(outbreak(), replace(MODEL, network=network))
        assert point["held_out_r2"].sel(parameter="infection") > 0.4
        assert (point["held_out_r2"] < point["r2_ceiling"] + 0.05).all()
        assert "scatter" in point["note"].item()
        with pytest.warns(be.FitWarning, match="outside the network's training set"):
            be.estimate(outbreak(), replace(MODEL, network=network))

    def test_training_resumes_to_the_same_weights_and_a_cut_file_is_replaced(
        self, networks, monkeypatch
    ):
        from bayesepi.models.automaton.neural.training import Trainer

        whole = be.estimate(outbreak(), MODEL).drop_vars("training_seconds")
        (file,) = networks.iterdir()
        assert file.suffix == ".safetensors"
        epochs, real = [], Trainer._epoch

        def cut_off_once(self, network, optimiser, epoch, *examples):
            epochs.append(epoch)
            if epochs == [0, 1, 2]:
                raise KeyboardInterrupt
            return real(self, network, optimiser, epoch, *examples)

        monkeypatch.setattr(Trainer, "_epoch", cut_off_once)
        content = file.read_bytes()
        file.write_bytes(content[: len(content) // 2])
        with pytest.warns(CacheWarning, match="cut short"), pytest.raises(KeyboardInterrupt):
            be.estimate(outbreak(), MODEL)
        xr.testing.assert_identical(
            be.estimate(outbreak(), MODEL).drop_vars("training_seconds"), whole
        )
        with pytest.warns(be.DataWarning, match="first 30 of the 35 days"):
            be.estimate(outbreak(days=35, seed=2), replace(MODEL, days=35))
        assert epochs == [0, 1, 2, 2]
        file.write_bytes(content[:-4] + b"\1\2\3\4")
        with pytest.warns(CacheWarning, match="damaged"):
            be.estimate(outbreak(), MODEL)

    def test_what_a_network_cannot_take(self, networks):
        gappy = outbreak()
        gappy["cases"][5, -3] = np.nan
        with pytest.raises(be.InputError, match="00005 has gaps"):
            be.estimate(gappy, MODEL)
        with pytest.raises(be.InputError, match="not daily"):
            be.estimate(be.to_weekly(outbreak()), MODEL)
        with pytest.raises(be.InputError, match="does not say where regions lie"):
            be.estimate(outbreak(), replace(MODEL, map={name: [] for name in NAMES}))
        assert not networks.exists()

    @pytest.mark.thorough
    def test_the_posterior_is_a_fit_like_any_other_and_agrees_with_nuts(self, networks, tmp_path):
        network = NeuralNetwork(channels=4, hidden=32, movies=3000, epochs=8)
        model = CASUIR(map=geojson(), days=14, network=network, engine="neural")
        counts = outbreak(days=14).assign_coords(
            date=lambda own: own["date"] + np.timedelta64(2, "D")
        )
        counts["cases"].values[:] = np.round(
            counts["cases"] * np.where(counts["date"].dt.weekday == 6, 0.4, 1)
        )
        fit, exact = (
            be.fit(counts, replace(model, engine=own), seed=1) for own in ("neural", "nuts")
        )
        for name in ("growth_rate", "first_cases", "diagnosis"):
            low, high = fit.posterior[name].quantile([0.05, 0.95])
            assert low < exact.posterior[name].median() < high
        assert fit.posterior["growth_rate"].std() < 0.04
        sunday = [
            own.posterior["weekday_factor"].sel(weekday="Sunday").median() for own in (fit, exact)
        ]
        assert sunday[0] == pytest.approx(sunday[1].item(), rel=0.2)
        assert fit.summary()["r_hat"].isna().all()
        assert "outside-training" not in {own.code for own in fit.warnings}
        fit.save(tmp_path / "fit.nc")
        again = be.load_fit(tmp_path / "fit.nc")
        xr.testing.assert_identical(again.forecast(7), fit.forecast(7))
        assert "neural network" in be.report(again, tmp_path / "r.html").read_text(encoding="utf-8")
        assert again.idata["log_likelihood"]["counts"].notnull().all()
        counts["cases"].values[:, 7:] *= np.arange(14) ** 3 // 30
        wild = be.fit(counts.assign_coords(population=counts["population"]), model, seed=1)
        assert "outside-training" in {own.code for own in wild.warnings}
        assert len(list(networks.iterdir())) == 1
