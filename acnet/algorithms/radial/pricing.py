"""A lower bound on one block, over all its configurations and dispatches, by branch and bound."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from math import inf
from time import monotonic

import numpy as np

from acnet.algorithms.feeder.hierarchy import UNFOLDED
from acnet.algorithms.feeder.setting import Freedom, prepare
from acnet.algorithms.feeder.subtrees import Unsettled
from acnet.algorithms.feeder.tree import Frontier, Tree
from acnet.algorithms.grid import flow
from acnet.algorithms.grid.chains import Chains
from acnet.algorithms.radial.cones import ConeRelaxation
from acnet.algorithms.radial.hull import HullRelaxation
from acnet.algorithms.radial.study import Block, Opened
from acnet.case.record import Array

COPIES = 3  # of devices for each subtree, beyond which the hull of the modes is not built
FEW = 500  # copies, which are never too many
FIRST_CUTS = 5  # rounds at the root before its reduced costs are used
WORTH_NARROWING = 0.75  # of the ports' ranges
SOLVE_WORK = 25  # pivots that take as long as setting up one solve


@dataclass(frozen=True)
class Progress:
    """How far a block's branch and bound has come. Each configuration is in the frontier or a leaf."""

    frontier: Frontier | None = None
    leaves: dict[Opened, float] = field(default_factory=dict)  # with their bounds
    limited: bool = False  # whether voltage or current limits are known to bind
    box: Array | None = None  # bounds on the devices, beyond which no point is below the floor
    hopeless: bool = False  # the relaxation cannot be built

    @property
    def bound(self) -> float:
        return min([self.frontier.bound, *self.leaves.values()]) if self.frontier else -inf

    def reaches(self, target: float) -> bool:
        """Whether nothing is left to search below this value."""
        return self.hopeless or (
            self.frontier is not None and all(n.bound >= target for n in self.frontier.nodes)
        )


@dataclass(frozen=True)
class PricingJob:
    """Search until every bound is within `pause` of the cutoff, or of a leaf's value plus `margin`.

    Only what is within `tolerance` of it is set aside for good.
    """

    block: Block
    progress: Progress
    cutoff: float
    margin: float
    tolerance: float
    pause: float
    work: float  # in pivots. With none, only the root is solved


def advance(jobs: list[PricingJob], deadline: float) -> list[Progress]:
    """Carry on with the searches of some blocks of one grid."""
    chains = Chains(jobs[0].block.net)
    return [_advance(chains, job, deadline) if monotonic() < deadline else job.progress for job in jobs]


def _advance(chains: Chains, job: PricingJob, deadline: float) -> Progress:
    block, progress, chains.net = job.block, job.progress, job.block.net
    if (reference := flow.solve(block.net, block.opened)) is None:
        return Progress(hopeless=True)
    box = np.array([block.devices.lower, block.devices.upper]) if progress.box is None else progress.box
    if (tree := _new_tree(chains, job, reference, box, deadline)) is None:
        return Progress(hopeless=True)
    cutting = tree.cut_root()
    for _ in islice(cutting, FIRST_CUTS):
        pass
    # Most devices are held at a limit by their prices. Knowing that makes a much tighter relaxation.
    if isinstance(tree.relaxation, HullRelaxation) and tree.bound < tree.enough:
        narrower, frontier = tree.relaxation.box_below(tree.enough), tree.frontier
        before, after = (np.diff(block.ports.range(*ends), axis=0).sum() for ends in (box, narrower))
        if after < WORTH_NARROWING * before:
            progress = replace(progress, frontier=replace(frontier, floor=min(frontier.floor, tree.enough)))
            tree = _new_tree(chains, replace(job, progress=progress), reference, narrower, deadline) or tree
            box, cutting = narrower, tree.cut_root()
    for _ in cutting:
        if tree.paused:
            break
    if job.work and not tree.paused:
        for _ in tree.branch():
            if tree.pivots + SOLVE_WORK * tree.solves > job.work or tree.paused:
                break
    return Progress(tree.frontier, tree.leaves, tree.limited, box)


def _new_tree(
    chains: Chains, job: PricingJob, reference: flow.Flow, box: Array, deadline: float
) -> "PricedTree | None":
    block = replace(job.block, devices=replace(job.block.devices, lower=box[0], upper=box[1]))
    if (relaxation := _relaxation(chains, block, reference, deadline)) is None:
        return None
    return PricedTree(relaxation, job, deadline)


def _relaxation(
    chains: Chains, block: Block, reference: flow.Flow, deadline: float
) -> HullRelaxation | ConeRelaxation | None:
    """The hull of the modes is the stronger, unless its copies of the devices make it too slow."""
    (low, high), now = block.ports.range(block.devices.lower, block.devices.upper), block.ports(block.x)
    room = np.zeros((2, 2 * block.net.size))
    room[:, block.port] = high - now, now - low
    if not np.isfinite(room).all():
        return None
    less, more = room[:, ::2] + 1j * room[:, 1::2]  # by node, as each has a port for P and one for Q
    freedom = Freedom(less, more, block.source_vm, block.rewarded)
    setting = prepare(chains, reference, [np.arange(1)], freedom)
    flexible = (setting.flexible[:, :, 0] > 0).sum(0)
    tables = (chains.rows(subtree, folded=False)[0] for subtree in chains.subtrees)
    copies = sum(flexible[rows[1:, 0]].sum() for rows in tables)  # the nodes of each, but for its root
    few_copies = copies <= max(COPIES * len(chains.subtrees), FEW)
    if few_copies and chains.entries(setting.one_way, folded=False) <= UNFOLDED:
        with suppress(Unsettled):
            loss = max(abs(reference.loss), 1e-5 * setting.most_power, 1e-9)
            return HullRelaxation(chains, setting, block, loss, deadline)
    return ConeRelaxation(chains, setting, block, deadline)


class PricedTree(Tree):
    """A configuration is settled by its own relaxation, and is then a leaf."""

    def __init__(self, relaxation: HullRelaxation | ConeRelaxation, job: PricingJob, deadline: float) -> None:
        super().__init__(relaxation, deadline, job.progress.frontier)
        self._job, self.leaves = job, dict(job.progress.leaves)
        self.limited = job.progress.limited or relaxation.block.rewarded
        self._cutoff = min(job.cutoff, min(self.leaves.values(), default=inf) + job.margin)

    @property
    def enough(self) -> float:
        return self._cutoff - self._job.tolerance

    @property
    def paused(self) -> bool:
        return self.bound >= self._cutoff - self._job.pause > -inf

    @property
    def _limited(self) -> bool:
        return self.limited

    def _refine(self) -> float:
        return self._cutoff - self._job.pause

    def _try(self, taken: Array) -> bool:
        opened, relaxation = self.chains.opened(taken), self.relaxation
        if opened not in self.leaves and flow.Radial.of(self.chains.net, opened):
            before = relaxation.limits_cut
            # Past the cutoff its exact value is of no use.
            value = self._solve(taken, self._job.tolerance / 20, 40, self._cutoff, limited=True).value
            self.limited |= relaxation.limits_cut > before and value < inf
            if value == -inf:
                return False
            self.leaves[opened] = value
            self._cutoff = min(self._cutoff, value + self._job.margin)
        return True

    def _try_near(self, shares: Array) -> None:
        net = self.chains.net
        tree = flow.Radial.of(net, flow.spanning(net, self.chains.closedness(shares)))
        assert tree
        self._try(self.chains.modes_of(tree))
