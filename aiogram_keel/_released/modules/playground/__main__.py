"""Serves the simulated Telegram and its chat page, for any bot that is pointed there."""

import argparse
import sys

from aiogram_keel._errors import SetupError

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m playground", description=__doc__)
    parser.add_argument("--port", type=int, default=8081, help="8081 by default; 0 for any")
    parser.add_argument(
        "--host", default="127.0.0.1", help="there is no login, so mind who can see"
    )
    args = parser.parse_args()
    if not 0 <= args.port <= 65535:
        parser.error("--port takes a number from 0 to 65535")

    from aiogram_keel._playground._outside import run_alone  # it takes seconds, so after --help

    try:
        run_alone(args.host, args.port)
    except SetupError as error:
        sys.exit(str(error).replace("another PORT", "another --port"))
