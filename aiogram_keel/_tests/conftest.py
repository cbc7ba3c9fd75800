from tests.conftest import pytest_configure as pytest_configure


def pytest_itemcollected(item):
    if item.path.parent.name == "delivery":  # thousands of updates, as in production
        item.add_marker("untraced")
