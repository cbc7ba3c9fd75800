"""Whether a million rows slow a reply, and whether a long report holds up other chats."""

import asyncio
import sqlite3
import statistics
import time
from collections import defaultdict
from contextlib import AsyncExitStack, closing
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from aiogram_keel._playground.simulator import Call, Json
from benchmarks.measure import Contender, Figures, Run, open_run

GROUP = {"id": -1001000000000, "type": "supergroup", "title": "Group"}
ADMIN = 900
SAMPLES = 200


def fill(path: Path, rows: int) -> None:
    """Throws in one group, ten a player. Check-ins over 100 days, ten of them in January 2020."""
    users = rows // 100
    today = datetime.now(UTC).date()
    days = [date(2020, 1, day) for day in range(1, 11)]
    days += [today - timedelta(days=back) for back in range(1, 91)]
    with closing(sqlite3.connect(path)) as database, database:
        database.executemany(
            "INSERT INTO throws VALUES (?, ?, ?, '🎲', 3)",
            ((GROUP["id"], -number, number // 10) for number in range(rows)),
        )
        database.executemany(
            "INSERT INTO scores VALUES (?, ?, 'Игрок', ?, 10)",
            ((GROUP["id"], player, player % 7) for player in range(rows // 10)),
        )
        database.executemany(
            "INSERT INTO checkins VALUES (?, ?, '09:00:00', 'Имя Фамилия', 'someone', 1)",
            ((user, day.isoformat()) for user in range(1, users + 1) for day in days),
        )


def message(sender: int, text: str, chat: Json | None = None) -> Json:
    user = {"id": sender, "is_bot": False, "first_name": "User"}
    chat = chat or {"id": sender, "type": "private"}
    return {"message": {"message_id": 1, "date": 1, "chat": chat, "from": user, "text": text}}


def press(sender: int) -> Json:
    user = {"id": sender, "is_bot": False, "first_name": "User"}
    return {
        "callback_query": {"id": str(sender), "from": user, "chat_instance": "1", "data": "confirm"}
    }


async def round_trip(run: Run, update: Json, expected: str) -> float:
    """Milliseconds until the reply with this text reaches Telegram."""
    answered = asyncio.Event()

    def hear(call: Call) -> None:
        earlier(call)
        if expected in call.params.get("text", ""):
            answered.set()

    earlier, run.telegram.on_call = run.telegram.on_call, hear
    started = time.monotonic()
    run.telegram.push(update)
    await asyncio.wait_for(answered.wait(), 60)
    run.telegram.on_call = earlier
    return (time.monotonic() - started) * 1000


async def measure_large() -> Figures:
    async with AsyncExitStack() as stack:
        runs = {}
        for size, rows in (("small", 1000), ("large", 1_000_000)):
            runs[size] = run = await stack.enter_async_context(
                open_run(Contender("ours", env={"ADMIN_IDS": str(ADMIN)}))
            )
            fill(run.folder / "bot.db", rows)
        delays = defaultdict(list)
        for user in range(1, SAMPLES + 1):
            for size, run in runs.items():
                delays[f"top {size}"].append(
                    await round_trip(run, message(1, "/top", GROUP), "10.")
                )
                delays[f"check-in {size}"].append(await round_trip(run, press(user), "Thank you"))
        figures = {name: statistics.median(values) for name, values in delays.items()}

        large, waits = runs["large"], []
        large.telegram.push(message(ADMIN, "/report 2020-01"))
        async with asyncio.timeout(60):
            while not large.telegram.made("sendDocument"):
                waits.append(await round_trip(large, message(1, "Hello"), "strangers"))
        lines = large.telegram.made("sendDocument")[0].params["file"][1].count(b"\n")
        if lines != 100_001:
            raise RuntimeError(f"The report has {lines} lines")
        return {**figures, "report": max(waits)}
