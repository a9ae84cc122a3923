"""Connectivity against networkx, on random graphs with islands, parallel edges and edges to themselves."""

import ast
import random
import sys

import networkx as nx
import pytest
from checkout import ROOT

from acnet import graph

NODES = range(12)


@pytest.fixture(params=range(3))
def graphs(request):
    rng, found = random.Random(request.param), []
    for _ in range(60):
        edges = [(k, rng.choice(NODES), rng.choice(NODES)) for k in range(rng.randrange(20))]
        reference = nx.MultiGraph()
        reference.add_nodes_from(NODES)
        reference.add_edges_from((a, b, k, {"weight": k}) for k, a, b in edges)
        found.append((edges, reference))
    return found


def test_what_is_connected(graphs):
    for edges, reference in graphs:
        first = graph.components([edge[1:] for edge in edges], NODES)
        assert first == {node: min(nx.node_connected_component(reference, node)) for node in NODES}
        assert graph.reach(edges, [0, 5]) == {node for node in NODES if first[node] in (0, first[5])}


def test_orders_and_distances(graphs):
    for edges, reference in graphs:
        assert [edge[1:] for edge in graph.breadth_first(edges, [3])] == list(nx.bfs_edges(reference, 3))
        assert graph.depth_first(edges, [3]) == list(nx.dfs_preorder_nodes(reference, 3))
        assert graph.distances(edges, [0, 5]) == nx.multi_source_dijkstra_path_length(reference, [0, 5])


def test_loops(graphs):
    for edges, reference in graphs:
        bridges = {next(iter(reference[a][b])) for a, b in nx.bridges(reference)}
        looped = {k for k, _, _ in edges} - bridges
        assert graph.on_loops(edges) == looped
        kept = {k for _, _, k in nx.minimum_spanning_edges(reference, data=False)}
        ties = graph.closing_loops(edges)
        assert ties == [k for k, _, _ in edges if k not in kept]
        tree = graph.spanning_order(edges[k] for k in kept)
        assert set(ties).union(*graph.tree_paths(tree, (edges[k][1:] for k in ties))) == looped


def test_a_path_between_two_roots_is_a_loop():
    edges = [("a", 0, 1), ("b", 2, 3), ("c", 1, 2)]
    assert graph.closing_loops(edges) == [] and graph.closing_loops(edges, [0, 3]) == ["c"]
    assert list(graph.tree_paths(graph.breadth_first(edges, [0, 3]), [(1, 2)])) == [{"a", "b"}]


def test_trees_are_peeled_off_down_to_the_roots_and_the_loops():
    steps = graph.neighbours([("a", 0, 1), ("b", 1, 2), ("c", 2, 1), ("d", 2, 3), ("e", 3, 4)])
    hanging, core = graph.peel([steps[node] for node in range(5)], [0])
    assert hanging == [[], [], [("d", 3)], [("e", 4)], []]
    assert {name for near in core for name, _ in near} == {"a", "b", "c"}


def test_each_chain_is_found_from_both_ends():
    steps = graph.neighbours([("a", 0, 1), ("b", 1, 2), ("c", 2, 3), ("d", 3, 2)])
    found = [(start, "".join(name for name, _ in path)) for start, path in graph.chains(steps, [0, 2])]
    assert found == [(0, "ab"), (2, "ba"), (2, "cd"), (2, "dc")]


def test_connectivity_has_one_home():
    """The check has its own on purpose. Drawings, and the graph of a large sparse matrix, use scipy's."""
    users = set()
    for file in (ROOT / "acnet").rglob("*.py"):
        text, name = file.read_text(encoding="utf-8"), file.relative_to(ROOT / "acnet").as_posix()
        if any(word in text for word in ("import networkx", "from networkx", "csgraph")):
            users.add("verify" if name.startswith("verify/") else name)
    of_matrices = {"algorithms/meshed/periods.py", "model/equations.py", "multiphase/network.py"}
    assert users == {"verify", "report/figures/placement.py", *of_matrices}
    imports = ast.parse((ROOT / "acnet" / "graph.py").read_text(encoding="utf-8")).body
    modules = [node.module for node in imports if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in imports if isinstance(node, ast.Import) for alias in node.names]
    assert {module.partition(".")[0] for module in modules} <= sys.stdlib_module_names
