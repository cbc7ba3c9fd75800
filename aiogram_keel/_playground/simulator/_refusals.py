"""How Telegram refuses a call."""

from typing import Any

Json = dict[str, Any]


class Refusal(Exception):
    def __init__(self, code: int, description: str, **parameters: int) -> None:
        self.code, self.description, self.parameters = code, description, parameters

    def body(self) -> Json:
        body = {"ok": False, "error_code": self.code, "description": self.description}
        return {**body, "parameters": self.parameters} if self.parameters else body


def bad_request(reason: str, **parameters: int) -> Refusal:
    return Refusal(400, f"Bad Request: {reason}", **parameters)


def flood_wait(seconds: int) -> Refusal:
    return Refusal(429, f"Too Many Requests: retry after {seconds}", retry_after=seconds)


def utf16_length(text: str) -> int:
    return len(text.encode("utf-16-le", "surrogatepass")) // 2


def utf8_length(text: str) -> int:
    return len(text.encode(errors="replace"))


def forbidden(reason: str) -> Refusal:
    return Refusal(403, f"Forbidden: {reason}")


def require(params: Json, *names: str) -> None:
    for name in names:
        if params.get(name) in (None, ""):
            raise bad_request(f'parameter "{name}" is required')


def require_fields(given: Json, what: str, *names: str) -> None:
    """For an object inside a parameter. `what` is the server's name for it."""
    for name in names:
        if given.get(name) is None:
            raise bad_request(f"can't parse {what}: Can't find field \"{name}\"")
