import os
import sqlite3

from aiogram.fsm.storage.memory import MemoryStorage

db = sqlite3.connect(os.getenv("DB_PATH", "shop.db"))
db.execute("CREATE TABLE IF NOT EXISTS charges (user_id INT)")
fsm, FOR_KEEL = MemoryStorage(), {}


async def count(user_id, _state):
    return db.execute("SELECT count(*) FROM charges WHERE user_id = ?", [user_id]).fetchone()[0]


async def charge(user_id, state):
    with db:
        db.execute("INSERT INTO charges VALUES (?)", [user_id])
    return await count(user_id, state)
