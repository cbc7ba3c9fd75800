"""Reads a call's parameters from JSON, a form or a query string, in a request or in a response."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any, get_args, get_origin
from urllib.parse import parse_qsl, unquote

from aiohttp import BodyPartReader, ClientResponse, MultipartReader, web

from ..._delivery.api.requests import method_classes
from ._refusals import Json

PREVIEWS = ("thumbnail", "cover")


async def read_params(request: web.Request) -> Json:
    """The main upload is under `file` as its name and content, and all are under `uploads`."""
    is_json = request.content_type == "application/json" and request.can_read_body
    given: Json = dict(await request.json()) if is_json else {}
    fields: list[tuple[str, Any]] = list(request.query.items())
    for name, value in () if is_json else (await request.post()).items():
        if isinstance(value, web.FileField):
            with value.file:
                fields.append((name, (value.filename, value.file.read())))
        else:
            fields.append((name, value))
    return with_fields(given, request.match_info.get("method", ""), fields)


async def read_reply(reply: ClientResponse) -> Json:
    """A webhook's response can carry a call. aiogram writes that as a multipart form."""
    given: Json = {}
    fields: list[tuple[str, Any]] = []
    if reply.content_type == "multipart/form-data":
        async for part in MultipartReader(reply.headers, reply.content):
            if isinstance(part, BodyPartReader):
                content = bytes(await part.read())
                value = (unquote(part.filename), content) if part.filename else content.decode()
                fields.append((str(part.name), value))
    elif reply.content_type == "application/json":
        given = dict(json.loads(await reply.read()))
    elif reply.content_type == "application/x-www-form-urlencoded":
        fields += parse_qsl(await reply.text(), keep_blank_values=True)
    return with_fields(given, str(dict(fields).get("method", "")), fields)


def with_fields(params: Json, method: str, fields: Iterable[tuple[str, Any]]) -> Json:
    for name, value in fields:
        if isinstance(value, tuple):
            params.setdefault("uploads", {})[name] = value
            continue
        params[name] = value
        if name not in text_fields_of(method):
            with suppress(ValueError):
                params[name] = json.loads(value)
    previews = {str(params.get(each, each)).removeprefix("attach://") for each in PREVIEWS}
    for name, upload in params.get("uploads", {}).items():
        if name not in previews or "file" not in params:
            params["file"] = upload
    for name in ("chat_id", "from_chat_id", "user_id", "message_id"):
        if isinstance(params.get(name), str) and re.fullmatch(r"-?\d{1,19}", params[name]):
            params[name] = int(params[name])
    return params


@cache
def text_fields_of(method: str) -> set[str]:
    """In a form or a query string, these come as they are. Every other field is JSON."""
    known = method_classes().get(method.lower())
    fields = known.model_fields.items() if known else ()
    kinds = {name: (field.annotation, *get_args(field.annotation)) for name, field in fields}
    kinds = {name: each for name, each in kinds.items() if get_origin(each[0]) is not list}
    return {"text", "caption"} | {n for n, each in kinds.items() if str in each and int not in each}
