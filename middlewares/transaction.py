from typing import Any

from aiogram.types import TelegramObject

from aiogram_keel import current_transaction
from middlewares import Data, Handler


async def transaction_middleware(handler: Handler, event: TelegramObject, data: Data) -> Any:
    """Outer, and a plain function. Passes on the update's transaction, as `session` and as `db`.

    Nothing connects until one of them is used. The transport commits when the update ends, or
    rolls back if the handler fails.
    """
    if db := current_transaction():
        data.update(db=db, session=db.session)
        return await handler(event, data)
    async with data["database"].transaction() as db:  # an update that a library has made up
        data.update(db=db, session=db.session)
        return await handler(event, data)
