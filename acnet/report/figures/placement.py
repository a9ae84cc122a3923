"""Where to draw the nodes and edges of a network. A place is a complex number, in about pixels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph

Places = NDArray[np.complex128]
Link = tuple[int, int]
_WIDTH, _HEIGHT, _STEP = 820.0, 620.0, 70.0
_PIVOTS, _ALL_PAIRS = 40, 300
_ALONG = np.linspace(0, 1, 17)
_RISES = (0, -14, 14, -30, 30, -46, 46)  # of an arc's middle over its chord, in about pixels
_CLEAR = 20
_MOST_WORK = 100_000  # nodes × bent edges, up to which arcs avoid nodes


@dataclass(frozen=True)
class Placement:
    places: Places
    to_scale: bool  # whether both axes must keep one scale
    tree: frozenset[Link] | None = None  # in a tree, the links that are sure to cross nothing when straight


def place(
    given: Places,
    links: Sequence[Link],
    spare: Sequence[Link],
    roots: Sequence[int],
    main: Sequence[int] = (),
) -> Placement:
    """By the `given` places (NaN: none) if most nodes have one, or most of the `main` ones.

    `spare` links are normally open.
    """
    count = len(given)
    for own, step in ((given, 0.02), (given[list(main)], 0.004)):
        known = own[~np.isnan(own)]
        if len(known) >= 0.8 * len(own) and len(set(known.tolist())) > max(len(own) / 4, 1):
            return Placement(_fitted(_completed(given, [*links, *spare], step)), True)
    order, parents = forest(count, links, roots, spare)
    tree = frozenset(link for k, up in enumerate(parents) for link in ((k, up), (up, k)))
    if len({frozenset(link) for link in links if link not in tree}) > 0.02 * count:
        return Placement(_fitted(_stress(count, [*links, *spare])), True)
    return Placement(_tidy(order, parents), False, tree)


def forest(
    count: int, links: Sequence[Link], roots: Sequence[int], spare: Sequence[Link] = ()
) -> tuple[list[int], list[int]]:
    """Breadth first from the roots: the order, and each node's parent (-1: none). Spare links come last."""
    near, far = _neighbours(count, links), _neighbours(count, spare)
    parents: dict[int, int] = {}
    order: list[int] = []

    def grow(starts: dict[int, int]) -> None:
        queue = [node for node in starts if node not in parents]
        parents.update((node, starts[node]) for node in queue)
        for node in queue:
            fresh = [other for other in near[node] if other not in parents]
            parents.update(dict.fromkeys(fresh, node))
            queue += fresh
        order.extend(queue)

    grow(dict.fromkeys(roots, -1))
    for node in order:
        for other in far[node]:
            grow({other: node})
    for node in range(count):
        grow({node: -1})
    return order, [parents[node] for node in range(count)]


def depths(order: Sequence[int], parents: Sequence[int]) -> NDArray[np.float64]:
    depth = np.zeros(len(order))
    for node in order:
        depth[node] = depth[parents[node]] + 1 if parents[node] >= 0 else 0
    return depth


def _neighbours(count: int, links: Sequence[Link]) -> list[dict[int, None]]:
    near: list[dict[int, None]] = [{} for _ in range(count)]
    for a, b in links:
        near[a][b] = near[b][a] = None
    return near


def _tidy(order: list[int], parents: list[int]) -> Places:
    """The longest path runs straight on, and each lateral lies as close above or below it as it can.

    A subtree's outline holds its lowest and highest row at each depth, deepest first. Joining two costs the
    length of the shorter, so the whole takes linear time.
    """
    count = len(order)
    children: list[list[int]] = [[] for _ in range(count + 1)]  # the last, at -1, holds the roots
    for node in order:
        children[parents[node]].append(node)
    outlines: dict[int, list[tuple[float, float]]] = {}
    rows = np.zeros(count + 1)
    for node in [*order[::-1], -1]:
        below = sorted(children[node], key=lambda child: -len(outlines[child]))
        outline = outlines.pop(below[0]) if below else []
        for child in below[1:]:
            rows[child] = _join(outline, outlines.pop(child))
        outline.append((0.0, 0.0))
        outlines[node] = outline
    for node in order:
        rows[node] += rows[parents[node]]
    along, across = depths(order, parents), rows[:-1]
    if np.ptp(across) > max(1.5 * np.ptp(along), 20):  # a bushy tree hangs down, as the page is wide
        along, across = across, -along
    x = along * min(_WIDTH / max(np.ptp(along), 1), 3 * _STEP)
    y = across * min(_HEIGHT / max(np.ptp(across), 1), _STEP)
    return np.asarray(x + 1j * y, dtype=complex)


def _join(outline: list[tuple[float, float]], lateral: list[tuple[float, float]]) -> float:
    """Add a lateral to the outline, on the nearer side, and return its row."""
    beside = outline[-len(lateral) :]
    up = max(high - low for (_, high), (low, _) in zip(beside, lateral, strict=True)) + 1
    down = min(low - high for (low, _), (_, high) in zip(beside, lateral, strict=True)) - 1
    row = up if up <= -down else down
    outline[-len(lateral) :] = [
        (min(a, c + row), max(b, d + row)) for (a, b), (c, d) in zip(beside, lateral, strict=True)
    ]
    return row


def _stress(count: int, links: Sequence[Link]) -> Places:
    """Distances on the page follow those in the graph: stress majorization, from a start by scaling.

    A large graph keeps only each node's distances to a few pivots and to its near neighbours.
    """
    a, b = np.array(links, dtype=np.int32).T
    graph = coo_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])), shape=(count, count)).tocsr()
    pivots, far = _pivots(graph, count if count <= _ALL_PAIRS else _PIVOTS)
    squares = far**2 - (far**2).mean(axis=0)
    axes = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    z = np.sqrt(axes.S[0]) * axes.Vh[0] + 1j * np.sqrt(axes.S[1]) * axes.Vh[1]
    z = z / np.abs(z[a] - z[b]).mean() + 0.1 * np.exp(2.4j * np.arange(count))  # twins must start apart
    i, j, d = np.tile(np.arange(count), len(pivots)), np.repeat(pivots, count), far.ravel()
    weight = np.divide(1, d**2, out=np.zeros_like(d), where=d > 0)
    if len(pivots) < count:
        second = (graph @ graph).tocoo()
        i, j = np.r_[i, a, b, second.row], np.r_[j, b, a, second.col]
        d = np.r_[d, np.ones(2 * len(a)), np.full(second.nnz, 2.0)]
        weight = np.r_[weight * np.sqrt(count / len(pivots)), np.ones(2 * len(a)), np.full(second.nnz, 0.25)]
    total = np.bincount(i, weight)
    for _ in range(int(np.clip(1.5e7 / len(d), 20, 200))):
        apart = z[i] - z[j]
        pull = weight * apart * (d / np.maximum(np.abs(apart), 1e-9) - 1)
        z += 0.8 * (np.bincount(i, pull.real) + 1j * np.bincount(i, pull.imag)) / total
    return z


def _pivots(graph: object, count: int) -> tuple[list[int], NDArray[np.float64]]:
    """Nodes far from one another, and their distances to all. Islands lie just beyond the farthest node."""
    pivots, rows, nearest = [0], [], np.inf
    for _ in range(count):
        rows.append(csgraph.dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, rows[-1])
        pivots.append(int(np.argmax(nearest)))
    far = np.array(rows)
    return pivots[:-1], np.where(np.isinf(far), far[np.isfinite(far)].max() + 1, far)


def _completed(given: Places, links: Sequence[Link], share: float) -> Places:
    """A node with no place, such as a star point, lies this share of the drawing from a neighbour."""
    places, known = given.copy(), given[~np.isnan(given)]
    step = share * max(np.ptp(known.real), np.ptp(known.imag))
    order, parents = forest(len(given), links, np.flatnonzero(~np.isnan(given)).tolist())
    for node in order[len(known) :]:
        beside = places[parents[node]] if parents[node] >= 0 else known.mean()
        places[node] = beside + step * np.exp(2.4j * node)
    return places


def _fitted(places: Places) -> Places:
    height = min(_HEIGHT, 100 * np.sqrt(len(places)))
    size = max(np.ptp(places.real) / _WIDTH, np.ptp(places.imag) / height)
    return (places - places.mean()) / size


def routes(placement: Placement, links: Sequence[Link]) -> list[Places]:
    """An edge bends if it could hide another: one that closes a loop in a tree, or a parallel one."""
    places, tree = placement.places, placement.tree
    careful = tree is not None and len(places) * sum(link not in tree for link in links) <= _MOST_WORK
    seen: Counter[Link] = Counter()
    paths = []
    for a, b in map(sorted, links):
        turn, is_tie = seen[a, b], tree is not None and (a, b) not in tree
        seen[a, b] += 1
        if is_tie and careful and not turn:
            paths.append(_clearest(places[a], places[b], np.delete(places, [a, b])))
        elif turn or is_tie:
            step = min(0.2 * abs(places[b] - places[a]), 20)
            paths.append(_arc(places[a], places[b], step * ((turn + is_tie + 1) // 2) * (-1) ** turn))
        else:
            paths.append(places[[a, b]])
    return paths


def _arc(start: complex, end: complex, rise: float) -> Places:
    bulge = 4j * rise / max(abs(end - start), 1e-9) * _ALONG * (1 - _ALONG)
    return start + (end - start) * (_ALONG + bulge)


def _clearest(start: complex, end: complex, nodes: Places) -> Places:
    """The flattest arc among those that come least near other nodes, so that it seems to touch none."""

    def crowding(arc: Places) -> float:
        apart = np.abs(nodes[:, None] - np.r_[arc, (arc[1:] + arc[:-1]) / 2]).min(axis=1)
        return float((np.maximum(_CLEAR - apart, 0) ** 2).sum())

    return min((_arc(start, end, rise) for rise in _RISES), key=crowding)
