"""What a job of `jobs.if_idle` stores of its dialog: the key, and a digest of how it was left."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from aiogram.fsm.context import FSMContext
from aiogram.fsm.storage.base import BaseStorage, StorageKey

from ..queues.functions import IDLE


async def describe(state: FSMContext) -> dict[str, Any]:
    """Only what JSON can hold counts, as a restart loses the rest."""
    storable = {}
    for name, value in (await state.get_data()).items():
        with suppress(TypeError, ValueError, RecursionError):
            storable.update(json.loads(json.dumps({name: value})))
    text = json.dumps([await state.get_state(), storable], sort_keys=True)
    return {"key": asdict(state.key), "digest": hashlib.sha256(text.encode()).hexdigest()[:32]}


def key_of(job: dict[str, Any]) -> StorageKey | None:
    is_idle = job["name"].startswith(IDLE)
    return StorageKey(**json.loads(job["arguments"])["state"]["key"]) if is_idle else None


async def is_as_left(storage: BaseStorage, job: dict[str, Any]) -> bool:
    stored = json.loads(job["arguments"])["state"]
    return bool(await describe(FSMContext(storage, StorageKey(**stored["key"]))) == stored)
