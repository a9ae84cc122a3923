"""Combined decisions, on two routes from a to c: through b, or backward through the valve ca."""

import pytest

import acnet
from acnet.errors import InputError

LIMITS = '<pressureMin unit="bar" value="30"/><pressureMax unit="bar" value="70"/>'
FLOW = '<flowMin unit="m_cube_per_hour" value="-5000"/><flowMax unit="m_cube_per_hour" value="5000"/>'
NET = f"""<network><nodes><source id="a">{LIMITS}<gasTemperature unit="K" value="285"/>
<calorificValue unit="MJ_per_m_cube" value="38"/><normDensity unit="kg_per_m_cube" value="0.8"/>
<pseudocriticalPressure unit="bar" value="46"/><pseudocriticalTemperature unit="K" value="190"/></source>
<innode id="b">{LIMITS}</innode><sink id="c">{LIMITS}</sink></nodes><connections>
<valve id="ab" from="a" to="b">{FLOW}</valve>
<compressorStation id="bc" from="b" to="c">{FLOW}</compressorStation>
<valve id="ca" from="c" to="a">{FLOW}</valve></connections></network>"""
SCN = """<boundaryValue><scenario id="s">
<node id="c" type="exit"><flow bound="both" unit="m_cube_per_hour" value="1000"/></node>
</scenario></boundaryValue>"""


def decision(name, ab, bc, ca):
    arcs = f'<valve id="ab" {ab}/><compressorStation id="bc" {bc}/><valve id="ca" {ca}/>'
    return f'<decision id="{name}">{arcs}</decision>'


SHUT, RUNS = 'value="0"', 'value="1"'
HALVES = decision("first", RUNS, SHUT, SHUT) + decision("second", SHUT, RUNS, SHUT)
FORWARD, BACKWARD = (decision("direct", SHUT, SHUT, f'{RUNS} flowDirection="{k}"') for k in (0, 1))


@pytest.fixture
def town(tmp_path):
    def town(decisions, name="town.cdf"):
        (tmp_path / "town.net").write_text(NET)
        (tmp_path / "town.scn").write_text(SCN)
        group = f'<decisionGroup id="g">{decisions}</decisionGroup>'
        (tmp_path / name).write_text(f"<combinedDecisions>{group}</combinedDecisions>")
        return acnet.read_case(tmp_path / "town.net")

    return town


def test_no_decision_carries_the_nomination(town):
    assert acnet.solve(town(HALVES + FORWARD)).status == "infeasible"


def test_the_one_decision_that_carries_it_is_taken(town):
    result = acnet.solve(town(HALVES + BACKWARD))
    assert result.verified
    assert result.tables["valve"].flow_m3_per_h.tolist() == pytest.approx([0, -1000], abs=1e-3)


@pytest.mark.parametrize(
    ("decisions", "states", "differs"),
    [
        (HALVES + BACKWARD, (0, 0, 1), None),
        (HALVES + FORWARD, (0, 0, 1), "valve ca"),
        (HALVES, (1, 1, 0), "compressor bc"),
        (decision("d", RUNS, RUNS, SHUT), (1, 1, 0), None),
        (decision("d", RUNS, f'{RUNS} mode="active"', SHUT), (1, 1, 0), "compressor bc"),
        (decision("d", RUNS, f'{RUNS} mode="bypass"', SHUT), (1, 2, 0), "compressor bc"),
    ],
)
def test_the_check_holds_a_plan_to_the_decisions(town, tmp_path, decisions, states, differs):
    (tmp_path / "plan.csv").write_text("element,state\nab,{}\nbc,{}\nca,{}\n".format(*states))
    messages = [fault.message for fault in acnet.check(town(decisions), tmp_path / "plan.csv").violations]
    assert [message.partition("differs at ")[2] for message in messages] == [f"{differs}."] * bool(differs)


def test_decisions_under_another_name_count_unless_that_is_another_networks(town, tmp_path):
    assert town(HALVES, "Town-v1.CDF").gas.decision_groups
    (tmp_path / "town-v1.net").write_text(NET)
    assert not town(HALVES, "Town-v1.CDF").gas.decision_groups


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('id="ab"', 'id="zz"', "decision first: valve zz: the network has no such valve"),
        (RUNS, 'value="open"', "value is 'open'; it takes 0 or 1"),
        (RUNS, f'{RUNS} configuration="2"', "configuration is not modelled"),
        ("<valve", "<pipe", "pipe ab: is not modelled"),
        ('id="ca"', 'id="ab"', "valve ab is given 2 times"),
    ],
)
def test_mistakes_in_the_decisions(town, old, new, message):
    with pytest.raises(InputError, match=rf"town\.cdf: decisionGroup g: .*{message}"):
        town(HALVES.replace(old, new, 1))
