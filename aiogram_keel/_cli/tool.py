"""`aiogram-keel`: the same commands, for a bot that has only changed one line."""

import argparse
import os
import sys
from importlib.metadata import PackageNotFoundError, version

from .._errors import SetupError
from .._project import Project, project
from .main import parse_args, prepare_process, run_on_database


def main() -> None:
    prepare_process()
    try:
        Project(version=version("aiogram-keel")).use()
    except PackageNotFoundError:
        Project(version="not installed").use()
    args = parse_args()
    project().app = args.app
    try:
        run(args)
    except SetupError as error:
        from .._settings.adopted import reworded

        sys.exit(reworded(str(error)))
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run(args: argparse.Namespace) -> None:
    if not args.command:
        raise SetupError("Name a command, such as failed. Your own script starts the bot.")
    if args.env_file or args.once:
        raise SetupError("--env-file and --once are for a project that is made from the template.")
    if not args.app and (args.command in ("check", "demo") or args.action in ("test", "check")):
        command = " ".join(filter(None, [args.command, args.action]))
        raise SetupError(f"{command} needs your Keel: aiogram-keel --app main:keel {command}")

    from .._delivery.app import load_app, settings_of
    from .._settings.adopted import given_values, with_defaults
    from .._settings.model import Settings, validate
    from .check import run_check
    from .failed import NO_TOKEN

    if args.command == "demo":
        from .._playground.demo import run_apps_demo

        run_apps_demo(args.port or 8080)
    elif args.command == "simulator":
        from .._playground._outside import run_alone

        run_alone("127.0.0.1", args.port or 8081)
    elif args.command == "check":
        run_check(settings_of(load_app()))
    elif args.app:
        run_on_database(args, settings_of(load_app()))
    else:
        values = with_defaults(given_values({})) | {"bot_token": NO_TOKEN}
        run_on_database(args, validate(Settings, values))
