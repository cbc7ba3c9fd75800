"""Loads the Keel that `--app` or `keel_app` names, and gives the settings of an adoption."""

import asyncio
import inspect
import sys
import traceback
from functools import cache
from pathlib import Path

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
    try:
        is_loading, found = True, None
        found = resolve(name)
        found = found() if inspect.isroutine(found) else found
        found = asyncio.run(found) if inspect.iscoroutine(found) else found
    except (Exception, SystemExit) as error:
        raise SetupError(f"The app {name} cannot be loaded. {explain(error)}") from None
    finally:
        is_loading = False
    if not isinstance(adoption := getattr(found, "_adoption", None), Adoption):
        raise SetupError(f"The app {name} is no Keel(dp, bot), nor a function that returns one.")
    return adoption


def explain(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        f for f in frames if not (f.filename.startswith((*LIBRARIES, "<")) or is_ours(f.filename))
    ]
    words = one_line(error).rstrip(".")
    words = words if isinstance(error, SetupError) else f"{type(error).__name__}: {words}"
    if not own:
        return f"{words}. Check the name, and run this in the bot's folder."
    return f"At {Path(own[-1].filename).name}:{own[-1].lineno}: {words}."
