"""How each kind of setting is read from text. Errors never quote a value: it may be secret."""

import os
import re
import zoneinfo
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal, NamedTuple
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from .._project import project
from .._texts import find_language, languages
from .envfile import located

DAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}


class Rate(NamedTuple):
    updates: int
    seconds: int


def parse_rate(text: str) -> Rate:
    """Read `20/10seconds`, `5/minute` or `3 per 2 h`."""
    pattern = r"([1-9]\d{0,8})\s*(?:/|per)\s*([1-9]\d{0,5})?\s*([a-z]+)"
    if match := re.fullmatch(pattern, text.lower()):
        for unit, seconds in SECONDS.items():
            if unit.startswith(match[3]):
                return Rate(int(match[1]), int(match[2] or 1) * seconds)
    raise ValueError("is not a rate")


def parse_rate_or_off(text: str) -> Rate | None:
    return None if text.lower() == "off" else parse_rate(text)


def split_list(text: str) -> list[str]:
    return re.findall(r"[^\s,;\[\]\"']+", text)


def parse_days(text: str) -> set[int]:
    words = [] if text.lower() == "none" else split_list(text.lower())
    numbers = {name[:size]: day for day, name in enumerate(DAYS) for size in range(3, 10)}
    if not numbers.keys() >= set(words):
        raise ValueError("has a word that is not a day")
    return {numbers[word] for word in words}


@cache  # the list of zones is read from disk
def parse_timezone(text: str) -> zoneinfo.ZoneInfo:
    for name in zoneinfo.available_timezones():
        if name.lower() == text.lower():
            return zoneinfo.ZoneInfo(name)
    raise ValueError("is not a known time zone")


def parse_language(text: str) -> str:
    if not (folder := find_language(text)):
        raise ValueError(f"is none of {', '.join(languages())}")
    return folder


def check_url(text: str, *schemes: str) -> SplitResult:
    try:
        parts = urlsplit(text)
        has_address = parts.port != 0 and (parts.hostname or "").encode("idna")
    except ValueError:
        raise ValueError("has a bad host or port") from None
    if parts.scheme not in schemes or not has_address or re.search(r"[\s\ufffd#]", text):
        raise ValueError("is not a full URL")
    return parts


def parse_http_url(text: str) -> str:
    check_url(text, "http", "https")
    return text


def parse_proxy_url(text: str) -> str:
    require_extra("proxy", "aiohttp_socks")
    parts = check_url(text, "http", "socks4", "socks5", "socks5h")
    if not parts.port:
        raise ValueError("has no port")
    return parts.geturl().replace("socks5h://", "socks5://")  # the proxy resolves names anyway


def parse_redis_url(text: str) -> str:
    require_extra("redis", "redis")
    return check_url(text, "redis", "rediss").geturl()


def require_extra(extra: str, module: str) -> None:
    if not find_spec(module):
        in_a_project = f"""in the project's folder, run: pip install ".[{extra}]\""""
        cure = in_a_project if project().script else f"run: pip install {module}"
        raise ValueError(f"needs the {extra} extra, which is not installed ({cure})")


def parse_database_url(text: str) -> str:
    scheme, _, rest = text.removeprefix("jdbc:").partition("://")
    kind = scheme.lower().partition("+")[0]
    if kind in ("postgres", "postgresql") and rest:
        require_extra("postgres", "asyncpg")
        # A socket has no host in the usual place, as in postgresql://user@/name?host=/run/pg.
        hosts = re.sub(r"^([^/?]*@)?(:\d+)?(?=[/?])", "socket", rest)
        check_url("postgresql://" + re.sub(r"^[^/?@]*,|(?<=@)[^/?@]*,", "", hosts), "postgresql")
        return f"postgresql://{rest}"
    if kind == "sqlite" and re.fullmatch(r"/(?!:memory:)[^?\ufffd]+", rest):
        path = located(Path(rest[1:])) if "SETTINGS_ROOT" in os.environ else rest[1:]
        return f"sqlite:///{path}"
    raise ValueError("names neither a SQLite file nor a PostgreSQL server")


def _parse_parse_mode(text: str) -> str | None:
    return None if text.lower() == "none" else text.upper()


Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
ParseMode = Annotated[Literal["HTML"] | None, BeforeValidator(_parse_parse_mode)]
Port = Annotated[int, Field(ge=1, le=65535)]
UserId = Annotated[int, Field(gt=0, lt=2**63)]
UserIds = Annotated[frozenset[UserId], BeforeValidator(split_list)]
Days = Annotated[frozenset[int], BeforeValidator(parse_days)]
Timezone = Annotated[zoneinfo.ZoneInfo, BeforeValidator(parse_timezone)]
Language = Annotated[str, AfterValidator(parse_language)]
RateOrOff = Annotated[Rate | None, BeforeValidator(parse_rate_or_off)]
DatabaseUrl = Annotated[str, AfterValidator(parse_database_url)]
File = Annotated[Path, AfterValidator(located)]
HttpUrl = Annotated[str, AfterValidator(parse_http_url)]
ProxyUrl = Annotated[str, AfterValidator(parse_proxy_url)]
RedisUrl = Annotated[str, AfterValidator(parse_redis_url)]
LogLevel = Annotated[
    Literal["DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL"], BeforeValidator(str.upper)
]
LogFormat = Annotated[Literal["text", "json"], BeforeValidator(str.lower)]
