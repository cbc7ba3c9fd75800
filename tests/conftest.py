"""The fixtures are in fixtures.py. The process that only hands out tests need not load them."""


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail where a test would be skipped")


def pytest_configure(config):
    # A handler, job or route that fails, or is slow with the write lock, fails the test.
    config.option.strict_bot = True
    config.option.foreign_keys = True  # SQLite enforces them, as .env.example has it
    config.option.isolated = True  # no test reads .env, or reaches a real server or database
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", 0):
        config.pluginmanager.import_plugin("tests.fixtures")
