"""The command line. It imports nothing slow, so it can act before aiogram has loaded."""

import argparse
import io
import os
import runpy
import signal
import sys
from pathlib import Path

__version__ = "1.0.0"

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def prepare_process() -> None:
    """Exit quietly on Ctrl-C until there is work to finish, and survive any console encoding."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)


def parse_args() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="The reference Telegram bot.")
    parser.add_argument(
        "command",
        nargs="?",
        choices=["check", "demo"],
        help="none: run the bot; check: diagnose the set-up; demo: try it with no token",
    )
    parser.add_argument("--once", action="store_true", help="with demo: play the tour and exit")
    parser.add_argument("--env-file", type=Path, metavar="PATH", help="read this instead of .env")
    parser.add_argument("--version", action="version", version=__version__)
    args = parser.parse_args()
    if args.once and args.command != "demo":
        parser.error("--once goes with demo")
    return args


def launch() -> None:
    """The installed command: the same as `python bot.py`."""
    runpy.run_module("bot", run_name="__main__")
