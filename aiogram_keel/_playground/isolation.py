"""Keeps tests and the playground away from the owner's real Telegram, servers and files.

A test is refused any of them. The playground must reach a model's API, so it only names them.
"""

import asyncio
import ipaddress
import os
import re
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial, wraps
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal
from urllib.parse import unquote, urlsplit

from aiogram import Bot
from aiogram.client.session.base import BaseSession

from .._project import project
from .simulator import TOKEN

CURE = (
    "Give the tests another one in tests/settings.env, pass sessions= and metadata= to Keel, "
    "or skip this in a start-up hook unless `is_live`. A server of the tests' own that runs "
    "already can be listed in pytest's option keel_allow."
)
WEB_PORTS = (80, 443)

mode: Literal["refuse", "name"] | None = None
own_ports: set[int] = set()  # on loopback: this process has bound them, or has handed them on
allowed: set[str] = set()  # as HOST:PORT, or a folder
named: set[str] = set()
simulated: list[BaseSession] = []  # of the worlds that are running


class RealDataRefused(RuntimeError):
    """It is no OSError, which a client would take for an outage, and try again."""


def begin(how: Literal["refuse", "name"]) -> None:
    global mode
    mode = how
    install()


@contextmanager
def paused() -> Iterator[None]:
    global mode
    before, mode = mode, None
    try:
        yield
    finally:
        mode = before


def report(what: str) -> None:
    if mode == "refuse":
        raise RealDataRefused(f"A test may not open {what}, which may be real. {CURE}")
    if what not in named:
        named.add(what)
        print(f"Warning: the bot opens {what}. What it stores there is real.", file=sys.stderr)


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        address = ipaddress.ip_address(host)
        return address.is_loopback or address.is_unspecified
    return host in ("", "localhost") or host.endswith(".localhost")


def check_server(host: object, port: object) -> None:
    host = host.decode() if isinstance(host, bytes) else str(host or "")
    is_own = is_loopback(host) and (not port or port in own_ports)
    if not (is_own or f"{host}:{port}" in allowed or (mode == "name" and port in WEB_PORTS)):
        report(f"the server at {host}:{port}")


def is_temporary(path: Path) -> bool:
    """The project itself may lie in the temporary folder."""
    path, root, temporary = path.resolve(), project().root, Path(tempfile.gettempdir()).resolve()
    is_the_projects = path.is_relative_to(root) and not temporary.is_relative_to(root)
    is_listed = any(map(path.is_relative_to, allowed))
    return is_listed or (path.is_relative_to(temporary) and not is_the_projects)


def check_file(name: str) -> None:
    path = Path(unquote(urlsplit(name).path) if name.startswith("file:") else name)
    is_in_memory = str(path) in (".", ":memory:") or "mode=memory" in name
    if not (is_in_memory or path.name.startswith(".coverage") or is_temporary(path)):
        report(f"the SQLite file {path.absolute()}")


def check_unix_socket(path: Path) -> None:
    if not is_temporary(path.parent.parent):  # a real server's can lie right in /tmp
        report(f"the server at {path}")


def allow_free_ports(command: object) -> None:
    """A program that is started with a port on which nothing listens is the test's own server."""
    for port in {int(each) for each in re.findall(r"\b\d{4,5}\b", str(command))} - own_ports:
        with suppress(OSError, OverflowError), socket.socket() as probe:
            probe.bind(("0.0.0.0", port))


def audit(event: str, args: tuple[Any, ...]) -> None:
    if not mode:
        return
    if event == "sqlite3.connect":
        check_file(os.fsdecode(args[0]))
    elif event == "socket.connect" and isinstance(args[1], tuple):
        if args[0].type == socket.SOCK_STREAM and args[1][0] not in resolved:
            check_server(*args[1][:2])
    elif event == "socket.connect":
        check_unix_socket(Path(os.fsdecode(args[1])))
    elif event == "subprocess.Popen":
        allow_free_ports(args[1])


resolved: set[str] = set()  # the addresses of other machines' names, which were checked as names


def surround(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(owner, name)
    setattr(owner, name, wraps(original)(lambda *args, **kw: wrapper(original, *args, **kw)))


def look_up(original: Any, host: Any, port: Any, *args: Any, **kwargs: Any) -> Any:
    is_remote = mode and port and not is_loopback(os.fsdecode(host or ""))
    if is_remote:
        check_server(host, int(port) if str(port).isdigit() else port)
    found = original(host, port, *args, **kwargs)
    resolved.update(each[4][0] for each in found if is_remote and not is_loopback(each[4][0]))
    return found


def bind(original: Any, sock: socket.socket, address: Any) -> None:
    original(sock, address)
    if isinstance(address, tuple):
        own_ports.add(sock.getsockname()[1])


def connect_by_libpq(original: Any, *args: Any, **kwargs: Any) -> Any:
    """psycopg opens its sockets in C, where Python does not see them."""
    dsn = next((each for each in args if isinstance(each, str)), kwargs.get("conninfo", ""))
    given = dict(re.findall(r"\b(host|port)\s*=\s*'?([^\s'&]+)", dsn)) | kwargs
    url = urlsplit(dsn if "://" in dsn and "," not in dsn else "")
    host = given.get("host") or url.hostname or os.environ.get("PGHOST", "")
    port = given.get("port") or url.port or os.environ.get("PGPORT", 5432)
    if mode:
        check_server("" if host.startswith("/") else host, int(str(port).partition(",")[0]))
    return original(*args, **kwargs)


def set_policy(original: Any, policy: object) -> None:
    """uvloop opens its sockets in C too, so `uvloop.install()` does nothing here."""
    if not (mode and type(policy).__module__.startswith("uvloop")):
        original(policy)


def create_bot(original: Any, bot: Bot, token: Any = None, *args: Any, **kwargs: Any) -> None:
    """Its id is the simulated bot's, and it needs no token: a test has read no .env."""
    original(bot, TOKEN if mode else token, *args, **kwargs)


def session_of(bot: Bot) -> BaseSession:
    own: BaseSession = vars(bot)["session"]
    if not (mode and simulated):
        return own
    url = urlsplit(own.api.base)
    return own if is_loopback(url.hostname or "") and url.port in own_ports else simulated[-1]


@cache
def install() -> None:
    """None of this can be undone, so each part does nothing while `mode` is None."""
    sys.addaudithook(audit)
    surround(socket, "getaddrinfo", look_up)
    surround(socket.socket, "bind", bind)
    surround(asyncio, "set_event_loop_policy", set_policy)
    surround(Bot, "__init__", create_bot)
    setattr(Bot, "session", property(session_of, lambda b, new: vars(b).update(session=new)))  # noqa: B010
    with suppress(ImportError):
        surround(import_module("psycopg2"), "_connect", connect_by_libpq)
    with suppress(ImportError):
        psycopg = import_module("psycopg")
        surround(psycopg, "connect", connect_by_libpq)
        for kind in (psycopg.Connection, psycopg.AsyncConnection):
            kind.connect = classmethod(partial(connect_by_libpq, kind.connect.__func__))
    if find_spec("dotenv"):
        reader = import_module("dotenv.main").DotEnv
        surround(
            reader, "set_as_environment_variables", lambda load, it: mode != "refuse" and load(it)
        )
