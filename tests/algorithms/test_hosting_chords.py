"""The tube around a chord holds the power flows between its ends, over kinks and jumps."""

import numpy as np
import pytest
from unbalanced_cases import feeder, without_jumps

from acnet.algorithms.hosting.unbalanced.chords import Tube, gains
from acnet.case.devices import Load
from acnet.multiphase.flow import Flow, leg_currents
from acnet.multiphase.legs import Legs
from acnet.multiphase.network import Network, Wiring


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("by_tangent", [False, True])
def test_no_leg_draws_a_current_outside_the_tube(seed, by_tangent, monkeypatch):
    if by_tangent:
        monkeypatch.setattr(Tube, "_by_magnitudes", lambda _, c: (np.array([c.way] * 2), c.way[:, 0] < 0))
    rng, case = np.random.default_rng(seed), feeder(seed, devices=[Load(name="new", bus=3, p_mw=0)])
    wiring = Wiring(case if seed % 2 else without_jumps(case))
    legs, drawn = Legs(wiring), Legs(wiring).drawn({})
    flow = Flow(Network(wiring), legs, drawn[0] * legs.curves.impedance)
    tube, t = Tube(flow, drawn, gains(flow, legs.voltage, legs.voltage)), np.linspace(0, 1, 41)[:, None]
    crossed = 0
    for _ in range(12):
        start, change = (rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3))) * [[1.0], [0.6]]
        powers = np.tile(drawn, (len(t), 1))
        powers[:, -3:] = start + t * change
        x = flow.solve(powers)
        errors = tube.errors((x[:, :1], x[:, -1:]), (powers[:1], powers[-1:]))
        if errors.room[0] >= 1:
            u = (legs.voltage @ x).T
            rest = leg_currents(legs.curves, powers, u) - flow.admittance * u
            off = np.abs(rest - (1 - t) * rest[0] - t * rest[-1])
            assert (off <= 4 * t * (1 - t) * errors.bow + errors.jump + 1e-9).all()
            crossed += np.count_nonzero(np.ptp(legs.curves.piece(np.abs(u)), axis=0))
    assert crossed
