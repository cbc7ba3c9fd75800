"""The command line. It imports nothing slow, so it can act before aiogram has loaded."""

from __future__ import annotations  # an old Python must get as far as the line that refuses it

import argparse
import contextlib
import gc
import io
import os
import runpy
import signal
import sys
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._project import project

if TYPE_CHECKING:
    from .._delivery.service import DispatcherFactory
    from .._settings.model import Settings
    from .._timings import Timings

_STARTED_AT = time.time()
ACTIONS = ("show", "retry", "drop", "test", "check")
ON_DATABASE = ("failed", "payments", "backup", "restore")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def prepare_process() -> None:
    """Exit quietly on Ctrl-C until there is work to finish, and survive any console encoding."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)


def parse_args() -> argparse.Namespace:
    prog = None if project().script else "aiogram-keel"
    parser = argparse.ArgumentParser(prog, description=project().description)
    if not project().script:
        parser.add_argument("--app", metavar="MODULE:NAME", help="a Keel, or a function for one")
    no_command = "none: run the bot; " if project().script else ""
    parser.add_argument(
        "command",
        nargs="?",
        choices=["check", "demo", "failed", "payments", "backup", "restore", "simulator"],
        help=f"{no_command}check: diagnose the set-up; demo: try it with no token; "
        "failed: list the work that has failed; payments: list the journal of money; "
        "backup FILE: copy the database; restore FILE: put such a copy back; "
        "simulator: serve the simulated Telegram alone",
    )
    failed = parser.add_argument_group("with failed or payments")
    failed.add_argument("action", nargs="?", metavar="{" + ",".join(ACTIONS) + "}")
    failed.add_argument("ids", nargs="*", metavar="ID")
    failed.add_argument("--all", action="store_true", help="retry or drop every record")
    failed.add_argument("--user", type=int, metavar="ID", help="only this sender's or chat's")
    failed.add_argument(
        "--name", metavar="TEXT", help="only handlers and jobs with this in the name"
    )
    failed.add_argument("--force", action="store_true", help="retry what would be skipped")
    failed.add_argument("--dry-run", action="store_true", help="say what a retry would do")
    failed.add_argument("--csv", action="store_true", help="list the payments for a spreadsheet")
    failed.add_argument("--json", action="store_true", help="list the records as one line of JSON")
    examples = project().examples
    names = sorted(path.stem for path in examples.glob("[!_]*.py")) if examples else []
    example = "with demo: switch this example on" if names else argparse.SUPPRESS
    demo = parser.add_mutually_exclusive_group()
    demo.add_argument("--once", action="store_true", help="with demo: play the tour and exit")
    demo.add_argument("--no-tour", action="store_true", help="with demo: only the playground")
    parser.add_argument("--example", choices=names, help=example)
    parser.add_argument("--port", type=int, metavar="N", help="with demo: serve it on this port")
    env_file = "read this instead of .env" if project().script else argparse.SUPPRESS
    parser.add_argument("--env-file", type=Path, metavar="PATH", help=env_file)
    parser.add_argument("--version", action="version", version=project().version)
    args = parser.parse_intermixed_args()
    if args.command in ("backup", "restore"):
        if not args.action or args.ids:
            parser.error(f"{args.command} takes one FILE")
        args.file, args.action = Path(args.action).expanduser(), None
    elif args.action not in (None, *ACTIONS):
        parser.error(f"invalid choice: {args.action!r} (choose from {', '.join(ACTIONS)})")
    takes = {"failed": ("all", "name", "force", "dry_run", "ids"), "payments": ("csv",)}
    for option in ("user", "json", *takes["failed"], *takes["payments"]):
        commands = [name for name in takes if option in ("user", "json", *takes[name])]
        if getattr(args, option) and args.command not in commands:
            word = "an ID" if option == "ids" else f"--{option.replace('_', '-')}"
            parser.error(f"{word} goes with {' or '.join(commands)}")
    if args.action and args.command != (
        owner := "payments" if args.action == "check" else "failed"
    ):
        parser.error(f"{args.action} goes with {owner}")
    for option in ("once", "no_tour", "example", "port"):
        is_the_simulators = (option, args.command) == ("port", "simulator")
        if getattr(args, option) and args.command != "demo" and not is_the_simulators:
            parser.error(f"--{option.replace('_', '-')} goes with demo")
    if args.port is not None and not 0 < args.port < 2**16:
        parser.error("--port takes a number from 1 to 65535")
    if args.once and args.example:
        parser.error("--example opens the playground, so it does not go with --once")
    return args


def begin() -> None:
    if not (3, 11) <= tuple(sys.version_info) < (3, 15):
        sys.exit(f"Python 3.11 to 3.14 is needed, and this is {sys.version.split()[0]}.")
    prepare_process()
    args = parse_args()
    gc.set_threshold(200_000)  # imports make few cycles, and looking for them is slow
    if args.command == "demo" and not args.once:
        sys.excepthook = partial(_serve_broken_bot, args)
    if _wants_low_memory(args.env_file):
        from . import low_memory

        low_memory.import_aiogram_lazily()


def _serve_broken_bot(args: argparse.Namespace, *failure: Any) -> None:
    """The bot cannot be imported. The page shows why, and loads it once it is mended."""
    sys.excepthook = sys.__excepthook__
    sys.excepthook(*failure)
    with contextlib.suppress(Exception):  # then the settings are what is broken
        from .._playground.demo import run_unloaded

        os.environ.update({"PORT": str(args.port)} if args.port else {})
        run_unloaded(args.env_file, args.example)


def _wants_low_memory(env_file: Path | None) -> bool:
    from .._errors import SetupError
    from .._settings.envfile import read_values

    # Warnings and errors are given later, once, when all the settings are read.
    with contextlib.suppress(SetupError), contextlib.redirect_stderr(io.StringIO()):
        value = read_values(["LOW_MEMORY"], env_file).get("LOW_MEMORY", "")
        return value.lower() in ("true", "t", "yes", "y", "on", "1")
    return False


def main(create_dispatcher: DispatcherFactory, *, timings: Timings | None = None) -> None:
    """Do what the command line asks."""
    from .._delivery.service import run_bot
    from .._errors import SetupError
    from .._settings.model import Address, load, read_raw, settings_class, validate
    from .check import run_check

    args = parse_args()
    if getattr(sys.excepthook, "func", None) is _serve_broken_bot:  # the bot has loaded
        sys.excepthook = sys.__excepthook__
    gc.freeze()
    gc.set_threshold(50_000)
    try:
        if args.command == "demo":
            from .._playground.demo import run_demo

            os.environ.update({"PORT": str(args.port)} if args.port else {})
            run_demo(create_dispatcher, args.once, args.env_file, args.no_tour, args.example)
        elif args.command in ON_DATABASE:
            from .failed import NO_TOKEN

            found = ({} if args.action == "check" else {"bot_token": NO_TOKEN}) | read_raw(
                args.env_file
            )
            run_on_database(args, validate(settings_class(), found))
        elif args.command == "simulator":
            from .._playground._outside import run_alone

            run_alone(load(Address, args.env_file).host, args.port or 8081)
        elif args.command == "check":
            run_check(load(settings_class(), args.env_file))
        else:
            run_bot(create_dispatcher, load(settings_class(), args.env_file), timings=timings)
    except SetupError as error:
        sys.exit(str(error))
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run_on_database(args: argparse.Namespace, settings: Settings) -> None:
    from .backup import run_backup
    from .failed import run_failed
    from .payments import run_payments

    args.at = _STARTED_AT
    if args.command in ("backup", "restore"):
        for number in STOP_SIGNALS:  # a script must not take a half-made copy for a success
            signal.signal(number, lambda *_: sys.exit(f"The {args.command} was interrupted."))
        run_backup(args.command, args.file, settings)
    else:
        (run_failed if args.command == "failed" else run_payments)(args, settings)


def launch() -> None:
    """The installed command: the same as running the project's script."""
    begin()
    runpy.run_module(Path(project().script or "").stem, run_name="__main__")
