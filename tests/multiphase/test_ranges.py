"""The ranges must hold every power flow that keeps the limits."""

import numpy as np
import pytest

from acnet.multiphase.flow import Flow, leg_currents
from acnet.multiphase.legs import Legs
from acnet.multiphase.limits import GridLimits
from acnet.multiphase.network import Network, Wiring
from acnet.multiphase.ranges import Ranges
from tests.support.unbalanced_cases import feeder


def ranges_of(case, ratios=None, scale=1.0):
    """Each leg may draw from 70% to 130% of its power, and each inverter may also give reactive power."""
    legs = Legs(wiring := Wiring(case))
    drawn = scale * legs.drawn({})[0]
    half = np.where(legs.passive, 0.3 * (abs(drawn.real) + 1j * abs(drawn.imag)), 0.1 + 0.1j)
    half[::2] = 0
    return Ranges(Network(wiring), legs, GridLimits(wiring), drawn - half, drawn + half, ratios)


@pytest.mark.parametrize("ratios", [None, {0: (0.95, 1.05), 2: (1.0, 1.025)}])
@pytest.mark.parametrize("seed", range(4))
def test_the_ranges_hold_the_corners_of_the_box(seed, ratios):
    ranges, rng = ranges_of(feeder(seed, 10, inverters=3), ratios), np.random.default_rng(seed)
    legs, box, tried = ranges.legs, ranges.most - ranges.least, 0
    assert not ranges.assumed.any()
    for odds in (0.0, 0.5, 0.5, 1.0):
        ratio = ranges.network.ratio.copy()
        for branch, ends in (ratios or {}).items():
            ratio[branch] = rng.choice(ends)
        network, (p, q) = Network(legs.wiring, ratio=ratio), rng.random((2, len(legs))) < odds
        drawn = ranges.least + p * box.real + 1j * q * box.imag
        x = Flow(network, legs, drawn).solve(drawn)
        if ranges.limits.under(network).excess(x).max() <= 0:
            u, tried = legs.voltage @ x, tried + 1
            assert (ranges.low <= abs(u)).all() and (abs(u) <= ranges.high).all()
            assert (abs(u - ranges.u) <= ranges.voltage_radius).all()
            current = leg_currents(legs.curves, drawn, u)
            assert (abs(current - ranges.current) <= ranges.current_radius + 1e-9).all()
    assert tried
    assert ratios or (ranges.high - ranges.low).max() < 0.1


def test_a_delta_leg_of_constant_power_needs_an_assumption():
    ranges = ranges_of(feeder(0, 10, band=None))
    in_delta = (ranges.legs.ends >= 0).all(axis=1)
    assert ranges.assumed.any() and not (ranges.assumed & ~in_delta).any()


def test_the_ranges_are_empty_where_a_tap_must_break_the_limit():
    assert ranges_of(feeder(0), {0: (1.15, 1.16)}).empty
