import json
import warnings

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.counts.maps.germany import is_germany
from bayesepi.models import CASUIR
from tests.automaton.helpers import DATES, NAMES, TRUE, adjacency, geojson, outbreak, square
from tests.helpers import counts_of, with_population


def neighbours(regions):
    return {own.name: {regions.regions[i] for i in own.neighbours} for own in regions.places}


EXPECTED = {
    name: {NAMES[j] for j in np.flatnonzero(row)}
    for name, row in zip(NAMES, adjacency(), strict=True)
}


def test_every_form_of_map_gives_the_same_neighbours_and_corners_do_not_count(tmp_path):
    pairs = [(a, b) for a, others in EXPECTED.items() for b in others if a < b]
    table = pd.DataFrame(pairs, columns=["Region", "Neighbor"])
    table.to_csv(tmp_path / "pairs.csv", sep=";", index=False)
    (tmp_path / "map.geojson").write_text(json.dumps(geojson()))
    for source in (geojson(), tmp_path / "map.geojson", table, tmp_path / "pairs.csv", EXPECTED):
        assert neighbours(be.read_map(source).matched(NAMES)[0]) == EXPECTED


def test_a_lattice_table_runs_as_the_same_neighbours_do():
    row, column = np.divmod(np.arange(len(NAMES)), 5)
    lattice = pd.DataFrame({"region": NAMES, "row": row + 1, "column": column + 1})
    given = TRUE | {
        "population": dict.fromkeys(NAMES, 1e5),
        "cases": dict.fromkeys(NAMES, 0) | {NAMES[3]: 5},
    }
    one, other = (CASUIR(map=own).simulate(given, DATES)["new"] for own in (lattice, EXPECTED))
    np.testing.assert_allclose(one, other, rtol=1e-12)


def test_borders_that_miss_by_a_hair_still_adjoin():
    features = [square("a", 0, 0), square("b", 1 + 1e-6, 0.5), square("c", 2.1, 0)]
    found = neighbours(be.read_map({"type": "FeatureCollection", "features": features}))
    assert found == {"a": {"b"}, "b": {"a"}, "c": set()}


def test_the_property_that_matches_is_found_even_if_zeros_were_dropped():
    features = [square(1001, 0, 0, name="Flensburg"), square(1002.0, 1, 0, name="Kiel")]
    regions = be.read_map({"type": "FeatureCollection", "features": features})
    matched, notices = regions.matched(["01002", "01001"])
    assert matched.labels == {"01002": "Kiel", "01001": "Flensburg"}
    assert "'code'" in notices[0]


def test_two_properties_that_match_differently_must_be_told_apart():
    content = {
        "type": "FeatureCollection",
        "features": [square(1, 0, 0, row=2), square(2, 1, 0, row=1)],
    }
    with pytest.raises(be.InputError, match="--map-key"):
        be.read_map(content).matched(["1", "2"])
    matched = be.read_map(content, key="row").matched(["1", "2"])[0]
    assert [place.outlines for place in matched.places] == [(1,), (0,)]


def collection(features):
    return be.read_map({"type": "FeatureCollection", "features": features})


def test_row_numbers_do_not_win_because_a_code_is_mistyped():
    regions = collection([square(c, i, 0, OBJECTID=i + 1) for i, c in enumerate([3, 1, 2, 44])])
    with pytest.raises(be.InputError, match=r"'OBJECTID', 'code'.*--map-key"):
        regions.matched(["1", "2", "3", "4"])
    named = collection([square(c, i, 0, OBJECTID=i + 1) for i, c in enumerate("ab")])
    assert "may only number" in named.matched(["1", "2"])[1][0]


@pytest.mark.parametrize(("pieces", "whole"), [((70, 70), 70), ((70, 30), 100)])
def test_a_population_repeated_on_each_piece_counts_once(pieces, whole):
    regions = collection([square("a", i, 0, population=own) for i, own in enumerate(pieces)])
    assert regions.matched(["a"])[0].populations == {"a": whole}


def test_a_far_territory_or_the_date_line_does_not_crowd_the_picture():
    far = be.read_map(geojson(square("far", 170, -80)))
    assert len({place.squares for place in far.places}) == 21
    across = collection([square("a", 179, 0), square("b", -180, 0), square("c", -179, 0)])
    assert neighbours(across)["b"] == {"a", "c"}


def test_a_cell_may_list_neighbours_and_a_name_may_have_a_comma():
    table = pd.DataFrame({"region": ["a", "b", "c"], "neighbours": ["b, c", "Korea, South", ""]})
    found = neighbours(be.read_map(table))
    assert (found["a"], found["b"]) == ({"b", "c"}, {"a", "Korea, South"})


def test_features_of_one_name_are_one_region():
    features = [square("a", 0, 0), square("b", 1, 0), square("a", 5, 0), square("c", 6, 0)]
    regions = be.read_map({"type": "FeatureCollection", "features": features})
    matched, notices = regions.matched(["a", "b", "c"])
    assert neighbours(matched) == {"a": {"b", "c"}, "b": {"a"}, "c": {"a"}}
    assert "joined: a" in notices[-1]


def test_a_region_missing_from_the_map_is_named_beside_what_is_left_over():
    counts = outbreak().assign_coords(region=np.array([*NAMES[:-1], "Atlantis"], dtype=object))
    with pytest.raises(
        be.InputError, match=r"lacks 1 of the 20 .*'Atlantis'.*no counts for '00019'"
    ):
        be.fit(counts, CASUIR(map=geojson()))


def test_islands_and_places_without_counts_are_told_of():
    model = CASUIR(map=geojson(square("island", 9, 9), square("abroad", 5, 0)))
    counts = with_population(counts_of({name: np.full(20, 5) for name in [*NAMES, "island"]}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        be.estimate(counts, model, method="exponential")
    said = " ".join(str(own.message) for own in caught)
    assert "no neighbours: island" in said
    assert "nobody moves to or from them: abroad" in said


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.geojson", '{"type": "FeatureColl', "not valid JSON"),
        ("m.json", '{"type": "Topology"}', "not a GeoJSON FeatureCollection"),
        ("m.json", '{"features": [{"geometry": null}]}', "feature 1 is not a polygon"),
        (
            "m.json",
            '{"features": [{"geometry": {"type": "Point", "coordinates": [0, 0]}}]}',
            "polygon",
        ),
        ("m.csv", "A,B,C\n1,2,3\n", "region and neighbour"),
        ("m.csv", "region,neighbour\nA,B\n,C\n", "row 3 names no region"),
        ("m.csv", "region,row,column\nA,0,1\n", "whole numbers from 1"),
        ("m.csv", "region,row,column,share\nA,1,1,1/0\n", "share such as"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(be.InputError, match=f"{name}: .*{message}"):
        be.read_map(tmp_path / name)


def test_a_model_carries_its_map_and_a_saved_one_can_name_no_file():
    model = CASUIR(
        map=geojson(), priors={"transfer": 0.05}, network=be.models.NeuralNetwork(around=TRUE)
    )
    assert be.models.from_json(model.to_json()) == model
    with pytest.raises(be.InputError, match="not written out"):
        be.models.from_dict({"model": "ca-suir", "map": "some.geojson"})


def test_germany_is_412_counties_on_301_cells_and_loses_nobody(public_data):
    cells = CASUIR(map="germany").automaton().cells
    assert cells.region_to_cell.shape == (412, 301)
    assert is_germany(cells.map.regions)
    assert cells.people.sum() == pytest.approx(83_166_711)
    np.testing.assert_allclose(cells.cell_to_region @ cells.people, cells.populations)
    assert cells.degrees.max() == 4
    assert cells.islands == []


def test_germanys_outlines_have_its_known_neighbours(public_data):
    found = neighbours(be.read_map(public_data / "germany/counties.geojson", key="ARS"))
    assert found["01001"] == {"01059"}
    assert found["09162"] == {"09174", "09179", "09184"}
    assert all(found.values())
