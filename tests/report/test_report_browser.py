"""Reports in headless Chromium."""

import pytest
from browser import CHROMIUM, Browser
from report_cases import NAME, STORE, STUDIES, UNIT, outcome

from acnet.report.page import page

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    running = Browser(tmp_path_factory.mktemp("profile"))
    yield running
    running.close()


@pytest.fixture
def show(browser, tmp_path):
    def open_page(text):
        (tmp_path / "report.html").write_text(text, encoding="utf-8")
        browser.open(tmp_path / "report.html")

    return open_page


def texts(browser, selector):
    return browser.run(f"[...document.querySelectorAll(`{selector}`)].map(e => e.textContent)")


def hovered(browser, figure, trace, point):
    return browser.run(f"""{{
        const plot = document.querySelector('[data-name="{figure}"]');
        const curveNumber = plot.data.findIndex(trace => trace.name == "{trace}");
        Plotly.Fx.hover(plot, [{{curveNumber, pointNumber: {point}}}]);
        new Promise(done => setTimeout(() => done(plot.querySelector(".hoverlayer").textContent), 200));
    }}""")


# The others draw nothing that these and the test of names do not.
@pytest.mark.parametrize("study", sorted(STUDIES.keys() - {"solve", "unknown", "overloaded"}))
def test_every_figure_is_drawn_with_no_error_and_no_request(browser, show, study):
    show(page(outcome(study)))
    assert len(texts(browser, ".plot")) == len(texts(browser, ".plot .cartesianlayer")) > 0
    assert browser.complaints == []
    assert browser.requests == []


def test_an_error_and_a_request_would_be_seen(browser, show):
    show("<img src='missing.png'><script>undefinedName</script>")
    assert "undefinedName" in str(browser.complaints)
    assert [url.rpartition("/")[2] for url in browser.requests] == ["missing.png"]


def test_names_show_as_typed_and_the_slider_moves(browser, show):
    result = outcome("solve")
    show(page(result))
    assert texts(browser, "h1") == [NAME]
    assert browser.run("document.title").startswith(NAME)
    assert f"Operating region of {UNIT}" in texts(browser, "h3")
    assert NAME in texts(browser, "[data-name=network] .textpoint")
    assert NAME in texts(browser, "[data-name=pressure] .xtick")
    assert {UNIT, STORE} <= set(texts(browser, "[data-name=power] .legendtext"))
    assert f"Bus 1: {NAME}" in hovered(browser, "network", "nodes", 1)
    assert f"Branch b: {NAME}" in hovered(browser, "network", "edges", 1)
    assert STORE in hovered(browser, "storage", "&lt;a href='page'&gt;store&lt;/a&gt; (1 MWh)", 1)
    assert texts(browser, "main b, main i, main a[*|href]") == []

    voltages = result.tables["bus"].query("bus == @NAME").vm_pu
    for period, vm in enumerate(voltages, start=1):
        browser.run(f"""{{
            const plot = document.querySelector("[data-name=network]");
            Plotly.animate(plot, ...plot.layout.sliders[0].steps[{period - 1}].args).then(() => 0);
        }}""")
        assert hovered(browser, "network", "nodes", 2) == f"Bus {NAME}Voltage: {round(vm, 4):g} pu"
    assert browser.complaints == []
    assert browser.requests == []
