"""The check on public feeders, against the OpenDSS engine."""

import pytest

import acnet
from tests.support.opendss_engine import engine, public_feeder
from tests.support.opendss_feeders import as_it_stands, loss_kw, voltage_error

pytest.importorskip("dss")

SMALL = ("ieee13", "ieee34", "ieee37", "ieee123")
OTHERS = ("ieee4_yy", "ieee4_dy", "ieee4_grdyd", "ieee123_switches", "european_lv", "ckt5", "j1")
LARGE = ("ieee8500", "ieee8500_unbal", "ieee9500")
THOROUGH = (pytest.mark.thorough, pytest.mark.slow)


@pytest.mark.parametrize("name", [*SMALL, *(pytest.param(name, marks=THOROUGH) for name in OTHERS + LARGE)])
def test_every_node_has_the_engines_voltage(name):
    path = public_feeder(name)
    case, solved = acnet.read_case(path), engine(path)
    state = as_it_stands(case)
    assert voltage_error(case, state, solved) < 1e-6
    assert loss_kw(case, state) == pytest.approx(solved.loss_kw, rel=1e-6)
