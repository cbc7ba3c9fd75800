"""What a job of `jobs.if_idle` stores of its dialog: the key, and a digest of how it was left."""

import hashlib
import json
from dataclasses import asdict
from pprint import pformat
from typing import Any

from aiogram.fsm.context import FSMContext
from aiogram.fsm.storage.base import BaseStorage, StorageKey

from ..queues.functions import IDLE
from .changes import ExpiringStorage, storable_part

Dialog = tuple[str | None, dict[str, Any]]  # its state and its data


async def read(state: FSMContext) -> Dialog:
    return await state.get_state(), await state.get_data()


async def as_left(state: FSMContext, before: Dialog) -> Dialog:
    """With what this update has written since, but not what one that overtook it has."""
    if isinstance(state.storage, ExpiringStorage):
        return state.storage.with_own_writes(state.key, *before)
    return await read(state)


def describe(key: StorageKey, dialog: Dialog) -> dict[str, Any]:
    """What JSON cannot hold has a digest of its own, as a restart loses it."""
    state, data = dialog
    storable = storable_part(data)
    rest = {name: value for name, value in data.items() if name not in storable}
    return {
        "key": asdict(key),
        "digest": digest(json.dumps([state, storable], sort_keys=True)),
        "rest": digest(pformat(rest, width=1)) if rest else None,  # so narrow that sets are sorted
    }


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]


def key_of(job: dict[str, Any]) -> StorageKey | None:
    is_idle = job["name"].startswith(IDLE)
    return StorageKey(**json.loads(job["arguments"])["state"]["key"]) if is_idle else None


async def is_as_left(storage: BaseStorage, job: dict[str, Any]) -> bool:
    stored = json.loads(job["arguments"])["state"]
    key = StorageKey(**stored["key"])
    now = describe(key, await read(FSMContext(storage, key)))
    return now["digest"] == stored["digest"] and now["rest"] in (None, stored["rest"])
