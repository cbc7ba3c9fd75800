"""Limits and FSM state in this process. Both expire, and both have a cap."""

from collections.abc import Mapping
from typing import Any

from aiogram.fsm.state import State
from aiogram.fsm.storage.base import BaseStorage, StateType, StorageKey
from cachetools import TTLCache

from config.clock import Clock
from config.values import Rate

MAX_KEYS = 100_000
FSM_SECONDS = 7 * 24 * 3600


class Limiter:
    """Fixed windows that hold update ids, so an update that is run again is not counted again."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.windows: dict[int, TTLCache[str, tuple[float, set[int]]]] = {}  # by their length

    async def allows(self, key: str, rate: Rate, update_id: int) -> bool:
        if rate.seconds not in self.windows:
            self.windows[rate.seconds] = TTLCache(MAX_KEYS, ttl=rate.seconds)
        windows = self.windows[rate.seconds]
        now = self.clock.now().timestamp()
        window = windows.get(key)
        if not window or not 0 <= now - window[0] < rate.seconds:
            window = windows[key] = (now, set())
        admitted = window[1]
        if len(admitted) < rate.updates:
            admitted.add(update_id)
        return update_id in admitted


class ExpiringStorage(BaseStorage):
    """Unlike aiogram's MemoryStorage, it keeps no record for a user who was merely seen."""

    def __init__(self) -> None:
        self.states: TTLCache[StorageKey, str | None] = TTLCache(MAX_KEYS, FSM_SECONDS)
        self.data: TTLCache[StorageKey, dict[str, Any]] = TTLCache(MAX_KEYS, FSM_SECONDS)

    async def get_state(self, key: StorageKey) -> str | None:
        return self.states.get(key)

    async def set_state(self, key: StorageKey, state: StateType = None) -> None:
        self.states[key] = state.state if isinstance(state, State) else state

    async def get_data(self, key: StorageKey) -> dict[str, Any]:
        return dict(self.data.get(key, {}))

    async def set_data(self, key: StorageKey, data: Mapping[str, Any]) -> None:
        self.data[key] = dict(data)

    async def close(self) -> None:
        self.states.clear()
        self.data.clear()
