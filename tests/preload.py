"""Loaded once by the server that forks the tests' bot processes."""

import gc
import importlib

gc.disable()
for name in ("bot", "playground.demo", "transport.check", "tests.processes", "uvloop", "asyncpg"):
    importlib.import_module(name)
gc.freeze()
gc.enable()
