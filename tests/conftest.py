import gc
import signal

import pytest

from pymc_latent import _compat


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the validation at full length")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """`make validate` selects the mark `validation`."""
    for item in items:
        if item.get_closest_marker("thorough") or "thorough" in item.fixturenames:
            item.add_marker("validation")
    if not config.getoption("--thorough"):
        items[:] = [item for item in items if not item.get_closest_marker("thorough")]


def pytest_collection_finish():
    """What is imported lives to the end, so the collector need not walk it again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def ctrl_c():
    """Ctrl-C raises KeyboardInterrupt, even if the tests were started with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def thorough(request):
    return request.config.getoption("--thorough")


@pytest.fixture(autouse=True)
def nutpie_only_where_asked(request, monkeypatch):
    """It compiles each model for half a minute, so other tests see a machine without it."""
    if not request.node.get_closest_marker("nutpie"):
        monkeypatch.setattr(_compat, "HAS_NUTPIE", False)
