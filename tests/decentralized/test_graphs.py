import math

import networkx as nx
import numpy as np
import pytest

from lightning_admm.decentralized import DecentralizedStrategy, Topology
from lightning_admm.errors import SetupError

TABLE_1 = [
    ("ring", 10, 10.4721, 40.8635),
    ("grid", 9, 6, 33.9973),
    ("complete", 10, 1, 10),
    ("star", 10, 10, 10),
]


@pytest.mark.parametrize(("name", "nodes", "smooth", "nonsmooth"), TABLE_1)
def test_the_papers_spectral_ratios(name, nodes, smooth, nonsmooth):
    """The paper's row for the ring is misprinted, so both of its entries come from the closed form below."""
    topology = Topology(name, nodes)
    assert topology.spectral_ratio() == pytest.approx(smooth, abs=1e-4)
    assert topology.spectral_ratio(grounded=True) == pytest.approx(nonsmooth, abs=1e-4)


@pytest.mark.parametrize("nodes", [4, 10, 100])
def test_an_even_ring_has_the_closed_form(nodes):
    ring = Topology("ring", nodes)
    assert ring.spectral_ratio() == pytest.approx(1 / math.sin(math.pi / nodes) ** 2)
    assert ring.spectral_ratio(grounded=True) == pytest.approx(1 / math.sin(math.pi / nodes / 2) ** 2)


@pytest.mark.parametrize("name", ["ring", "grid", "star", "complete"])
def test_named_graphs_fit_one_and_two_nodes(name):
    assert Topology(name, 1).neighbours == [[]]
    assert Topology(name, 2).neighbours == [[1], [0]]


def test_a_grid_is_as_square_as_it_can_be():
    assert sum(Topology("grid", 12).degrees) == 2 * (3 * 3 + 2 * 4)
    assert Topology("grid", 5).degrees == [1, 2, 2, 2, 1]


def test_any_networkx_graph():
    graph = nx.petersen_graph()
    np.testing.assert_array_equal(Topology(graph, 10).laplacian, nx.laplacian_matrix(graph).toarray())


def test_ranks_keep_their_numbers_and_other_labels_their_order():
    assert Topology([(2, 0), (0, 1)], 3).neighbours == [[1, 2], [0], [0]]
    assert Topology(nx.Graph([("c", "a"), ("a", "b")]), 3).neighbours == [[1], [0, 2], [1]]


def test_loops_repeats_and_weights_are_ignored():
    graph = nx.MultiGraph([(0, 1), (0, 1), (1, 1), (1, 2, {"weight": 7})])
    np.testing.assert_array_equal(Topology(graph, 3).laplacian, [[1, -1, 0], [-1, 2, -1], [0, -1, 1]])


@pytest.mark.parametrize(
    ("graph", "nodes", "message"),
    [
        ([(0, 1), (2, 3)], 4, "disconnected: no path leads from node 0 to node 2"),
        (nx.empty_graph(2), 2, "disconnected"),
        (nx.cycle_graph(3, nx.DiGraph), 3, "directed"),
        (nx.cycle_graph(3), 4, "3 nodes, but there are 4 workers"),
        ("rign", 4, "'ring' or 'grid'"),
        ([], 1, "number of nodes is 0"),
        ([1, 2], 2, "pairs of nodes"),
        (None, 2, "pairs of nodes"),
        ("complete", 10**9, "at most 4096"),
    ],
)
def test_refusals(graph, nodes, message):
    with pytest.raises(SetupError, match=message):
        Topology(graph, nodes)


def test_the_strategy_refuses_a_disconnected_graph_when_it_is_made():
    with pytest.raises(SetupError, match="disconnected"):
        DecentralizedStrategy(graph=nx.Graph([(0, 1), (2, 3)]))
