"""The states of a linear network as small overlapping sets of coordinates, one for each junction.

Buses are eliminated from the ends of the feeder towards its source, as in a Norton equivalent. The rest of
the grid sees all that lies beyond a bus as a few currents, so nearly every input is hidden from it. Where two
such parts meet, the way in which they share those currents needs new coordinates, and that is a junction.

A junction's first coordinate is 1 in the central state, and its others are 0 there. The next ones it shares
with the junction above it, and the last ones are its own. Every voltage and current near it is a linear
function of them. So the network's equations hold by construction, however small an impedance is.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from acnet import graph
from acnet.case.record import Array
from acnet.multiphase.ports import Ports
from acnet.multiphase.ranges import Ranges, Unbounded

MOST_COORDINATES = 30  # of one junction. Only many loops need more
_ROUND_OFF = 1e-12  # a singular value below this share of the largest is 0
_STIFF = 1e4  # a bus whose unknowns would move by more than this with the others is eliminated with the next


@dataclass
class _Part:
    """Some inputs and the buses that lie between them, as the rest of the network sees them."""

    columns: Array  # the unknowns that it touches and that are not eliminated yet
    effect: Array  # on the equations of those, of each combination of the inputs that can be seen
    inputs: Array
    weights: Array  # of the inputs in each combination
    parts: Sequence["_Part"] = ()
    # From its combinations, those of its parts. The further ones are hidden, and have these weights.
    rotation: Array = field(default_factory=lambda: np.eye(1))
    hidden: Array = field(default_factory=lambda: np.zeros((0, 1)))
    # If it eliminates: the step, its unknowns, and those from `columns` and the parts' combinations.
    step: tuple[int, Array, Array] | None = None


@dataclass(frozen=True)
class Link:
    """The first coordinates of a junction are `shared` @ those of the junction `above`."""

    junction: int
    above: int
    shared: Array


class Junctions:
    """Junction 0 has one coordinate, which is the number 1."""

    def __init__(
        self, ranges: Ranges, together: Sequence[sparse.csr_array], tick: Callable[[], None] = lambda: None
    ) -> None:
        """The unknowns in each row of the matrices `together` will be known at one junction."""
        self.ports, self._tick = ranges.ports, tick
        self._step = _steps(self.ports)
        centre = ranges.centre[self.ports.inputs]
        self._scale = np.maximum(ranges.input_radius, 1e-3 * np.abs(centre)) + 1e-12
        self._centre, self._radius = centre / self._scale, ranges.input_radius / self._scale
        self.links: list[Link] = []
        self.reach = [np.zeros(1)]  # by junction, how far each coordinate can be from the central state's
        self._junction = np.zeros(self._step.max() + 1, int)  # by step
        self._known: list[tuple[int, Array, Array]] = []  # each step's unknowns, from the coordinates
        self._descend(self._eliminate(sparse.vstack(together, format="csr")))
        self.order = np.array([len(reach) for reach in self.reach])
        keys = np.concatenate([step * self.ports.width + columns for step, columns, _ in self._known])
        values = padded([values for _, _, values in self._known], self.order.max())
        self._keys, self._values = np.sort(keys), values[np.argsort(keys)]

    def locate(self, *functions: sparse.csr_array) -> tuple[Array, list[Array]]:
        """For each row a junction, and each of these linear functions of the unknowns in its coordinates."""
        steps = np.minimum.reduce([self._first_step(rows) for rows in functions])
        found = []
        for rows in (rows.tocoo() for rows in functions):
            keys = steps[rows.row] * self.ports.width + rows.col
            places = np.searchsorted(self._keys, keys)
            assert np.array_equal(self._keys[places], keys), "these unknowns are not known together"
            shape = len(steps), len(self._keys)
            found.append(sparse.csr_array((rows.data, (rows.row, places)), shape=shape) @ self._values)
        return self._junction[steps], found

    def _first_step(self, rows: sparse.csr_array) -> Array:
        entries, first = rows.tocoo(), np.full(rows.shape[0], self._step.max())
        np.minimum.at(first, entries.row, self._step[entries.col])
        return first

    def _eliminate(self, together: sparse.csr_array) -> _Part:
        """Gaussian elimination by fronts. What it returns is the whole network, which touches only the 1."""
        ports, step, last = self.ports, self._step, self._step.max()
        matrix, wanted = ports.matrix.tocoo(), together.tocoo()
        entries = _by_step(np.minimum(step[matrix.row], step[matrix.col]), last)
        needed, own = _by_step(self._first_step(together)[wanted.row], last), _by_step(step, last)
        waiting: dict[int, list[tuple[_Part, Array]]] = defaultdict(list)
        for k in range(last):
            self._tick()
            rows, columns, below = matrix.row[entries[k]], matrix.col[entries[k]], waiting.pop(k, [])
            touched = [rows, columns, wanted.col[needed[k]], own[k], *(part.columns for part, _ in below)]
            front = np.unique(np.concatenate(touched))
            local = np.zeros((len(front), len(front)), complex)
            np.add.at(local, (front.searchsorted(rows), front.searchsorted(columns)), matrix.data[entries[k]])
            for part, remainder in below:
                places = front.searchsorted(part.columns)
                local[places[:, None], places] += remainder
            parts = _in_pairs([part for part, _ in below])
            parts += [self._input(column) for column in own[k][own[k] >= ports.network.wiring.width]]
            whole, remainder = self._reduce(k, front, local, parts)
            later = step[whole.columns]
            waiting[later[later > k].min(initial=last)].append((whole, remainder))
        parts = _in_pairs([part for part, _ in waiting[last]])
        self._known.append((last, own[last], np.ones((1, 1))))
        return _joined(parts, own[last], np.zeros((1, sum(len(part.weights) for part in parts))))

    def _input(self, column: int) -> _Part:
        number = column - self.ports.network.wiring.width
        return _Part(np.array([column]), np.array([[self._scale[number]]]), np.array([number]), np.eye(1))

    def _reduce(self, k: int, front: Array, local: Array, parts: list[_Part]) -> tuple[_Part, Array]:
        """Eliminate the unknowns whose step has come. The matrix of the others comes second."""
        gone = self._step[front] <= k
        both = np.hstack([-local[:, ~gone], _effects(parts, front)])
        try:
            solved = np.linalg.solve(local[gone][:, gone], both[gone])
        except np.linalg.LinAlgError:
            solved = np.full((1, 1), np.inf)
        is_stiff = np.abs(solved[:, : (~gone).sum()]).max(initial=0.0) > _STIFF
        if is_stiff and (self._step[front[~gone]] < self._step.max()).any():
            gone, both = np.zeros(len(front), bool), np.hstack([-local, _effects(parts, front)])
            solved = both[:0]
        if not np.isfinite(solved).all():
            raise Unbounded("its equations are singular")
        rest, count = both[~gone] - local[~gone][:, gone] @ solved, int((~gone).sum())
        whole = _joined(parts, front[~gone], rest[:, count:])
        whole.step = k, front[gone], solved
        return whole, -rest[:, :count]

    def _descend(self, whole: _Part) -> None:
        """Give each part its unknowns and its combinations, as functions of a junction's coordinates."""
        nothing = np.zeros((1, len(self._scale)), complex)
        stack = [(whole, 0, np.ones((1, 1), complex), np.zeros((0, 1)), nothing)]
        while stack:
            self._tick()
            # `moves` says how the junction's coordinates move with the inputs.
            part, junction, values, seen, moves = stack.pop()
            if len(part.hidden):
                junction, values, seen, moves = self._add_junction(part, junction, values, seen, moves)
            columns, combinations = part.columns, part.rotation @ seen
            if part.step:
                k, gone, solved = part.step
                columns = np.append(columns, gone)
                values = np.vstack([values, solved @ np.vstack([values, combinations])])
                columns, values = np.sort(columns), values[np.argsort(columns)]
                self._junction[k] = junction
                self._known.append((k, columns, values))
            first = 0
            for below in part.parts:
                own, first = combinations[first : first + len(below.weights)], first + len(below.weights)
                stack.append((below, junction, values[columns.searchsorted(below.columns)], own, moves))

    def _add_junction(
        self, part: _Part, above: int, values: Array, seen: Array, moves: Array
    ) -> tuple[int, Array, Array, Array]:
        both, count = np.vstack([values, seen]), len(part.hidden)
        # The first coordinate follows the voltages, so that turning all phasors alike changes no other.
        is_voltage = (part.columns < len(self.ports.network.wiring.nodes)) | (
            part.columns == self.ports.width - 1
        )
        weights = np.conj(values[:, 0]) * is_voltage
        size = (weights @ values[:, 0]).real
        first = weights @ values / size if size > 1e-6 else np.eye(1, both.shape[1])[0]
        left, sizes, right = np.linalg.svd((both - np.outer(both[:, 0], first))[:, 1:], full_matrices=False)
        rank = int((sizes > _ROUND_OFF * min(np.abs(both).max(), 1e3)).sum())
        if 1 + rank + count > MOST_COORDINATES:
            raise Unbounded("it has too many loops")
        shared = np.vstack([first, np.hstack([np.zeros((rank, 1)), right[:rank]])])
        both = np.hstack([both[:, :1], left[:, :rank] * sizes[:rank], np.zeros((len(both), count))])
        at_centre = part.hidden @ self._centre[part.inputs]
        own = np.hstack([at_centre[:, None], np.zeros((count, rank)), np.eye(count)])
        moves = shared @ moves
        own_moves = -np.outer(at_centre, moves[0])
        own_moves[:, part.inputs] += part.hidden
        moves = np.vstack([moves, own_moves])
        self.links.append(Link(len(self.reach), above, shared))
        self.reach.append(np.abs(moves) @ self._radius)
        return len(self.reach) - 1, both[: len(values)], np.vstack([both[len(values) :], own]), moves


def padded(blocks: Sequence[Array], width: int) -> Array:
    """One below the other, with zeros to their right."""
    whole, first = np.zeros((sum(map(len, blocks)), width), complex), 0
    for block in blocks:
        whole[first : first + len(block), : block.shape[1]] = block
        first += len(block)
    return whole


def _steps(ports: Ports) -> Array:
    """When each unknown is eliminated: a bus after its legs and the buses beyond it, and the 1 last of all.

    A branch's currents and the inputs of its taps go with the end that comes first.
    """
    wiring, closed = ports.network.wiring, ports.network.closed
    grid = wiring.grid
    edges = [(k, b.from_bus, b.to_bus) for k, b in enumerate(grid.branches) if closed[k]]
    roots = [source.bus for source in grid.sources]
    outward = dict.fromkeys(
        [*roots, *(bus for _, *ends in graph.spanning_order(edges, roots) for bus in ends)]
    )
    turn = {bus: -k for k, bus in enumerate(outward | dict.fromkeys(wiring.buses))}
    of_node = np.array([turn[bus] for bus, _ in wiring.nodes])
    of_branch = np.array([min(turn[b.from_bus], turn[b.to_bus]) for b in grid.branches], dtype=int)
    before = np.arange(1, len(ports.free) + 1) / (len(ports.free) + 1)
    turns = [
        of_node,
        of_branch[wiring.terminal_branch[wiring.series_from]],
        of_node[wiring.source_nodes],
        of_node[ports.legs.ends[ports.free].max(axis=1)] - before,
        of_branch[ports.tap_branch],
        [1],
    ]
    return np.unique(np.concatenate(turns), return_inverse=True)[1]


def _by_step(steps: Array, last: int) -> list[Array]:
    order = np.argsort(steps, kind="stable")
    return np.split(order, steps[order].searchsorted(np.arange(1, last + 1)))


def _effects(parts: Sequence[_Part], columns: Array) -> Array:
    """Those of the parts side by side, on the equations of these unknowns."""
    whole, first = np.zeros((len(columns), sum(len(part.weights) for part in parts)), complex), 0
    for part in parts:
        whole[columns.searchsorted(part.columns), first : first + len(part.weights)] = part.effect
        first += len(part.weights)
    return whole


def _joined(parts: Sequence[_Part], columns: Array, effect: Array) -> _Part:
    """`effect` is that of the parts' combinations. Those that have none become hidden."""
    inputs = np.concatenate([np.zeros(0, int), *(part.inputs for part in parts)])
    weights, row, column = np.zeros((effect.shape[1], len(inputs)), complex), 0, 0
    for part in parts:
        weights[row : row + len(part.weights), column : column + len(part.inputs)] = part.weights
        row, column = row + len(part.weights), column + len(part.inputs)
    rank, right = 0, np.eye(effect.shape[1])
    if effect.size:
        _, sizes, right = np.linalg.svd(effect)
        rank = int((sizes > _ROUND_OFF * sizes[0]).sum())
    rotation, weights = right.conj().T, right @ weights
    return _Part(
        columns, effect @ rotation[:, :rank], inputs, weights[:rank], parts, rotation, weights[rank:]
    )


def _in_pairs(parts: list[_Part]) -> list[_Part]:
    """Join those with inputs two at a time, the smallest first, which keeps each junction small."""
    idle = [part for part in parts if not len(part.weights)]
    live = sorted((part for part in parts if len(part.weights)), key=lambda p: (len(p.columns), p.columns[0]))
    while len(live) > 1:
        columns = np.union1d(live[0].columns, live[1].columns)
        live[:2] = [_joined(live[:2], columns, _effects(live[:2], columns))]
    return idle + live
