from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def shared():
    """The folder of benchmark feeders and gas networks that some checkouts have beside them."""
    if not (SHARED / "feeders").is_dir():
        pytest.skip("the benchmark data folder is not beside this checkout")
    return SHARED


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Only each test's first case, and no slow test.")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        first = {}
        for item in items:
            if not item.get_closest_marker("slow"):
                first.setdefault(item.nodeid.partition("[")[0], item)
        kept = set(first.values())
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = first.values()
