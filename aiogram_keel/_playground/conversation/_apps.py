"""Mini Apps: the launch data that Telegram signs when someone opens one."""

import hmac
import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from urllib.parse import quote, urlencode

from yarl import URL

from ..simulator import Json
from ._answers import Answer


@dataclass
class MiniApp:
    """One that a person has opened. `path` is its address among the bot's own routes."""

    url: str
    init_data: str
    send_data: Callable[[str], Awaitable[Answer]]

    @property
    def path(self) -> str:
        return str(URL(self.url).relative()) or "/"


def sign_launch_data(token: str, fields: Json) -> str:
    texts = {
        name: value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
        for name, value in fields.items()
    }
    lines = "\n".join(f"{name}={texts[name]}" for name in sorted(texts))
    key = hmac.digest(b"WebAppData", token.encode(), "sha256")
    signature = hmac.digest(key, lines.encode(), "sha256").hex()
    return urlencode(texts | {"hash": signature}, quote_via=quote)
