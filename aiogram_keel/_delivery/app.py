"""Loads the Keel that `--app` or `keel_app` names, and gives the settings of an adoption."""

import asyncio
import inspect
import sys
import traceback
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from aiogram import Bot
from aiogram.methods import TelegramMethod

from .._errors import SetupError, one_line
from .._project import Project, is_ours, project, resolve
from .._settings.adopted import with_defaults
from .._settings.model import Settings, validate
from .adoption import Adoption
from .api.facts import LIBRARIES

is_loading = False


def settings_of(adoption: Adoption) -> Settings:
    return validate(Settings, with_defaults(adoption.values) | {"bot_token": adoption.bot.token})


def load_app() -> Adoption:
    return load_once(project())


@cache
def load_once(named_by: Project) -> Adoption:
    global is_loading
    name = str(named_by.app)
    if (
        not all(part.isidentifier() for part in name.replace(":", ".", 1).split("."))
        or ":" not in name
    ):
        raise SetupError(f"The app {name!r} is not written as MODULE:NAME, such as main:keel.")
    sys.path.insert(0, str(named_by.root))
    call = Bot.__call__
    try:
        is_loading, found = True, None
        setattr(Bot, "__call__", refuse_call)  # noqa: B010
        found = resolve(name)
        found = found() if inspect.isroutine(found) else found
        found = asyncio.run(found) if inspect.iscoroutine(found) else found
    except (Exception, SystemExit) as error:
        raise SetupError(f"The app {name} cannot be loaded. {explain(error)}") from None
    finally:
        is_loading = False
        setattr(Bot, "__call__", call)  # noqa: B010
    if not isinstance(adoption := getattr(found, "_adoption", None), Adoption):
        raise SetupError(f"The app {name} is no Keel(dp, bot), nor a function that returns one.")
    return adoption


def refuse_call(bot: Bot, method: TelegramMethod[Any], *args: Any, **kwargs: Any) -> NoReturn:
    """A test, the playground or `check` must not reach the real bot, as by deleteWebhook."""
    raise SetupError(f"It calls {method.__api_method__}. Move that to where the bot is started.")


def explain(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        f for f in frames if not (f.filename.startswith((*LIBRARIES, "<")) or is_ours(f.filename))
    ]
    words = one_line(error).rstrip(".")
    words = words if isinstance(error, SetupError) else f"{type(error).__name__}: {words}"
    if not own and isinstance(error, AttributeError):
        return f"{words}. Give it a name in that module, as in: keel = Keel(dp, bot)"
    if not own:
        return f"{words}. Check the name, and run this in the bot's folder, or set PYTHONPATH."
    return f"At {Path(own[-1].filename).name}:{own[-1].lineno}: {words}."
