"""Prints a digest of each of aiogram's models, and of some uses that a late build could break."""

import hashlib
import json
import pickle
import re
import sys
from concurrent.futures import ThreadPoolExecutor

from aiogram_keel._cli import low_memory as _low_memory

if sys.argv[1:] == ["lazy"]:
    _low_memory.import_aiogram_lazily()
    assert not _low_memory.stepped_aside, _low_memory.stepped_aside

from aiogram import methods, types
from pydantic import BaseModel

MODELS = [getattr(module, name) for module in (types, methods) for name in module.__all__]
MODELS = [each for each in MODELS if isinstance(each, type) and issubclass(each, BaseModel)]


def own_schema(model):
    """Its node alone, with other models by name. They have their own digests."""
    model.model_rebuild()
    whole = model.__pydantic_core_schema__
    definitions = {each["ref"]: each for each in whole.get("definitions", [])}

    def plain(node, seen):
        if isinstance(node, list | tuple):
            return [plain(each, seen) for each in node]
        if not isinstance(node, dict):
            return re.sub(r"0x\w+|:\d{6,}", "", repr(node))
        if node.get("type") == "definitions":
            return plain(node["schema"], seen)
        if node.get("type") == "definition-ref":
            return plain(definitions[node["schema_ref"]], seen)
        if (ref := node.get("ref")) and seen:
            return ref.partition(":")[0].rpartition(".")[2]
        seen = seen or bool(ref)
        return {str(k): plain(v, seen) for k, v in node.items() if k not in ("ref", "metadata")}

    return hashlib.sha256(json.dumps(plain(whole, False), sort_keys=True).encode()).hexdigest()


def uses():
    class Mine(types.Message):
        note: str = "mine"

    raw = {"message_id": 1, "date": 1, "chat": {"id": 1, "type": "private"}}
    raw["venue"] = {"location": {"latitude": 1, "longitude": 2}, "title": "a", "address": "b"}
    with ThreadPoolExecutor(8) as pool:
        updates = list(
            pool.map(types.Update.model_validate, [{"update_id": 1, "message": raw}] * 8)
        )
    venue = updates[-1].message.venue
    button = types.MenuButtonWebApp(text="a", web_app=types.WebAppInfo(url="https://a.org"))
    inside_any = methods.SendMessage(chat_id=1, text="a", extra=venue)
    yield inside_any.model_dump(include={"extra"}, exclude_none=True)
    yield pickle.loads(pickle.dumps(venue.location)).model_dump_json()
    yield Mine.model_validate(raw).model_dump_json(exclude_none=True)
    yield methods.SetChatMenuButton(menu_button=button).model_dump(exclude_none=True)


built = sum(model.__pydantic_complete__ for model in MODELS)
report = {"built": built, "uses": list(uses())}
print(json.dumps(report | {"models": {model.__name__: own_schema(model) for model in MODELS}}))
sys.exit()
