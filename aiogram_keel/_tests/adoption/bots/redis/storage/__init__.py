from aiogram.fsm.storage.redis import RedisStorage
from dotenv import dotenv_values

# As pydantic does, this reads .env in a test too.
fsm, FOR_KEEL = RedisStorage.from_url(dotenv_values(".env")["REDIS"]), {}


async def count(_user_id, state):
    return await state.get_value("charges", 0)


async def charge(user_id, state):
    return (await state.update_data(charges=await count(user_id, state) + 1))["charges"]
