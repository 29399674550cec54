import gc
import signal

import pytest

from pymc_latent import _compat


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the validation at full length")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark what `make validate` selects, and otherwise drop each `thorough` test but for its `quick` cases."""
    for item in items:
        if item.get_closest_marker("thorough") or "thorough" in item.fixturenames:
            item.add_marker("validation")
    if not config.getoption("--thorough"):
        items[:] = filter(is_quick, items)


def is_quick(item):
    """`@pytest.mark.thorough(quick=[id, ...])` keeps those cases of a parametrised test in the default suite."""
    mark = item.get_closest_marker("thorough")
    return mark is None or any(item.name.endswith(f"[{case}]") for case in mark.kwargs.get("quick", ()))


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """A quick case whose id has changed would otherwise leave the default suite unnoticed."""
    items = yield
    if isinstance(items, list) and items and (mark := items[0].get_closest_marker("thorough")):
        for case in mark.kwargs.get("quick", ()):
            assert any(item.name.endswith(f"[{case}]") for item in items), f"{items[0].originalname} lacks {case!r}"
    return items


def without_skipping(report):
    """`make test` installs every package that a test needs, so a skip can only hide a check."""
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"No test may be skipped: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return without_skipping((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return without_skipping((yield))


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
    if request.node.get_closest_marker("nutpie"):
        assert _compat.HAS_NUTPIE, "this test needs nutpie"
    else:
        monkeypatch.setattr(_compat, "HAS_NUTPIE", False)
