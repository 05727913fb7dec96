import pytest

import bayesepi as be
from tests.automaton.helpers import geojson, outbreak


@pytest.fixture(scope="session")
def map_fit():
    return be.fit(outbreak(), be.models.CASUIR(map=geojson()), seed=1, draws=400)
