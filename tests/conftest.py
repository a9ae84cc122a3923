import locale
from collections import defaultdict
from pathlib import Path

import pytest

from acnet.parallel import faults

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def shared():
    """The folder of benchmark feeders and gas networks that some checkouts have beside them."""
    if not (SHARED / "feeders").is_dir():
        pytest.skip("the benchmark data folder is not beside this checkout")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def fault_log(tmp_path_factory):
    """Every process that a test starts inherits this file's name: solvers, workers, commands and kernels."""
    file = tmp_path_factory.mktemp("faults") / "faults.log"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(faults.LOG, str(file))
        yield file


@pytest.fixture(autouse=True)
def no_refuted_claim(request, fault_log):
    """A bound or a proof of infeasibility that a checked plan contradicts fails the test."""
    yield
    found = fault_log.read_text(encoding="utf-8") if fault_log.exists() else ""
    fault_log.unlink(missing_ok=True)
    if found and not request.node.get_closest_marker("false_claim"):
        pytest.fail(found[:8000], pytrace=False)


@pytest.fixture(autouse=True)
def plain_numbers():
    """The OpenDSS engine leaves a locale behind that PySCIPOpt's readers cannot restore."""
    locale.setlocale(locale.LC_NUMERIC, "C")


def pytest_configure(config):
    config.addinivalue_line("markers", "thorough: it takes long, and CI leaves it out")
    config.addinivalue_line("markers", "false_claim: it has a search claim what a checked plan contradicts")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Only each test's first case, and no slow test.")
    parser.addoption("--seeds", type=int, help="Only this many seeds of each seeded test.")


def pytest_collection_modifyitems(config, items):
    if most := config.getoption("--seeds"):
        seeds, beyond = defaultdict(list), set()
        for item in items:
            if (seed := getattr(item, "callspec", None) and item.callspec.params.get("seed")) is not None:
                own = seeds[item.nodeid.partition("[")[0]]
                own += [seed] * (seed not in own)
                beyond |= {item} if own.index(seed) >= most else set()
        config.hook.pytest_deselected(items=list(beyond))
        items[:] = [item for item in items if item not in beyond]
    if config.getoption("--quick"):
        first = {}
        for item in items:
            if not item.get_closest_marker("slow"):
                first.setdefault(item.nodeid.partition("[")[0], item)
        kept = set(first.values())
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = first.values()
