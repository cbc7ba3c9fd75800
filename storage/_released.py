"""Methods of release 1.0 that the bot no longer calls. They forward to today's."""

import asyncio
import time
from typing import Any


class _ReleasedInbox:
    async def load(self: Any) -> dict[int, str]:
        waiting = {update_id: payload async for update_id, payload, _ in self.left_over()}
        self.held.update(dict.fromkeys(waiting, time.time()))
        return waiting

    async def store(self: Any, batch: dict[int, str]) -> dict[int, str]:
        return {update_id: batch[update_id] for update_id in await self.receive(batch)}

    async def claim(self: Any, update_id: int) -> bool:
        while update_id in self.held:
            await asyncio.sleep(0.05)
        return not (await self.take(update_id)).finished

    async def claim_all(self: Any, ids: list[int]) -> dict[int, bool]:
        return {each: row.finished for each, row in (await self._claim_all(ids)).items()}

    async def record_failure(self: Any, update_id: int, counts: bool) -> int:
        failures: int = (await self.note_failure(update_id, counts)).failures
        await self._change([update_id], claimed_until=0)
        return failures
