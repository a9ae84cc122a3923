"""One snapshot alone, at given prices."""

from dataclasses import dataclass

from acnet.algorithms.radial.study import Opened
from acnet.case.record import Array
from acnet.feeder.network import Network
from acnet.solvers.program import Affine, Program


@dataclass(frozen=True)
class Block:
    """Its objective is that of `devices`, plus `opening` for each open edge, in the study's own unit."""

    net: Network  # of this snapshot, at the dispatch `x`
    opened: Opened  # and its configuration there
    devices: Program
    x: Array
    opening: Array
    ports: Affine  # what each injects
    port: Array  # 2 × its node, and 1 more for reactive power
    outputs: Affine
    linked: Array  # which outputs are tied to the grid. Leaving one loose is a relaxation
    sensed: Array
    source_vm: Array  # the least and the most
    rewarded: bool  # whether more loss, or a lower voltage, may pay
    scale: float  # the priced loss
