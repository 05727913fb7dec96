"""The scores beside those of scoringrules, which compiles for seconds whenever it is imported."""

import numpy as np
import scoringrules

from bayesepi.core.quantities import HUB_QUANTILES
from bayesepi.results import scores


def test_wis_and_crps_are_the_librarys():
    rng, levels = np.random.default_rng(1), np.array(HUB_QUANTILES)
    observed, draws = rng.poisson(6, 40).astype(float), rng.poisson(5, (40, 100)).astype(float)
    crps = scoringrules.crps_ensemble(observed, draws, backend="numpy")
    np.testing.assert_allclose(scores.of_draws(observed, draws), crps)
    values = np.quantile(draws, levels, axis=1).T
    by_level = scoringrules.quantile_score(observed[:, None], values, levels, backend="numpy")
    wis = scores.of_quantiles(observed, values, levels)["wis"]
    np.testing.assert_allclose(wis, 2 * by_level.mean(axis=1))
