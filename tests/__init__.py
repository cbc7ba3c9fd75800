"""LOW_MEMORY=true in the environment turns it on for the tests, before anything loads aiogram."""

import gc
import os

from entry import _low_memory

gc.set_threshold(200_000)  # it makes the imports quicker
if os.environ.get("LOW_MEMORY") == "true":
    _low_memory.import_aiogram_lazily()
