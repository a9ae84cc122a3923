"""The automatic layout of a network."""

import networkx as nx
import numpy as np
import pytest

from acnet.report.figures.placement import place, routes


def placed(count, links, spare=(), roots=(0,)):
    return place(np.full(count, np.nan, dtype=complex), links, spare, roots)


def crossings(places, links):
    start, end = places[np.array(links).T]

    def side(point):
        return np.round(((point[None, :] - start[:, None]) * (end - start).conj()[:, None]).imag, 6)

    parted = side(start) * side(end) < 0
    return int((parted & parted.T).sum()) // 2


@pytest.mark.parametrize("seed", range(12))
def test_no_two_branches_of_a_feeder_cross(seed):
    random = np.random.default_rng(seed)
    count, reach, sources = random.integers(5, 300), random.choice([2, 10, 300]), random.integers(1, 4)
    links = [(int(random.integers(max(k - reach, 0), k)), k) for k in range(sources, count)]
    places = placed(count, links, roots=range(sources)).places
    assert len(set(places.tolist())) == count
    assert crossings(places, links) == 0


def test_the_count_of_crossings_can_see_one():
    assert crossings(np.array([0, 1 + 1j, 1, 1j]), [(0, 1), (2, 3)]) == 1


def test_a_chain_of_ten_thousand_buses_is_a_straight_line():
    places = placed(10_000, [(k, k + 1) for k in range(9_999)]).places
    assert (np.diff(places.real) > 0).all()
    assert not places.imag.any()


@pytest.mark.parametrize("side", [5, 25])
def test_a_lattice_unfolds(side):
    links = list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).edges)
    assert crossings(placed(side**2, links).places, links) == 0


def test_islands_and_lone_buses_get_places_of_their_own():
    for links in ([], [(0, 1), (1, 2), (2, 0), (3, 4)]):
        places = placed(6, links).places
        assert np.isfinite(places).all()
        assert len(set(places.round().tolist())) == 6


def test_given_coordinates_keep_their_shape_and_a_missing_one_is_filled_in():
    given = np.array([0, 4, 4 + 3j, 3j, 2 + 1j, np.nan])
    places = place(given, [(k, k + 1) for k in range(5)], [], [0]).places
    assert (places[:5] - places[0]) / (places[1] - places[0]) == pytest.approx(given[:5] / 4)
    assert np.argmin(np.abs(places[:5] - places[5])) == 4


def test_a_tie_goes_round_the_buses_between_and_parallel_lines_part():
    links, tie = [(0, 1), (0, 1), (1, 2), (2, 3)], (0, 3)
    placement = placed(4, links, [tie])
    first, second, *_, arc = routes(placement, [*links, tie])
    assert np.abs(arc[:, None] - placement.places[1:3]).min() > 15
    assert abs(first.mean() - second.mean()) > 5
