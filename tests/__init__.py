"""LOW_MEMORY=true in the environment turns it on for the tests, before anything loads aiogram."""

import gc
import os

import config  # noqa: F401
from aiogram_keel._cli import low_memory

gc.set_threshold(200_000)  # it makes the imports quicker
if os.environ.get("LOW_MEMORY") == "true":
    low_memory.import_aiogram_lazily()
