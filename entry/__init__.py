"""What happens when bot.py is run: the command line, and what must come before aiogram loads.

bot.py imports this first. If something else has imported bot.py, such as a test, it does nothing.
"""

import sys
from pathlib import Path

from entry.cli import begin, main

__all__ = ["main"]

_script = getattr(sys.modules["__main__"], "__file__", None) or ""
if Path(_script).resolve() == Path(__file__).resolve().parent.with_name("bot.py"):
    begin()
