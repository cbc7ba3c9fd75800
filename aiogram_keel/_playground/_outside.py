"""The simulated Telegram and its page, for a bot that runs elsewhere, in any language."""

import asyncio
import itertools
import tempfile
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from yarl import URL

from .._delivery.http.servers import listen
from .._delivery.process.lifetime import run_until_stopped
from .conversation import NotPossible, World
from .conversation._answers import HOUSEKEEPING
from .conversation._settings import followed_settings, settings_for_tests
from .page import Page
from .simulator import Json, Simulator
from .simulator._server import add_api_routes

FETCH_WITHIN, ANSWER_WITHIN = 5, 10  # seconds
QUIET = 0.4  # seconds without a call, after which the bot seems to have finished
HELP = """Give your bot that token, and that address in place of Telegram's. In aiogram:

    session = AiohttpSession(api=TelegramAPIServer.from_base("{url}"))
    bot = Bot(token, session=session)

Then chat with it at {url}/"""


class OutsideWorld(World):
    """Only the calls that the bot makes can be seen, so there is no trace."""

    def _own_commands(self) -> list[str]:
        return [] if self.telegram.menus else ["start"]

    def report(self, update_id: int) -> Json | None:
        verdict = "No bot has fetched it. Is yours pointed at this address?"
        if self.outcomes.get(update_id) == "done":
            verdict = "The bot has fetched it. It runs elsewhere, so there is no trace."
        return {"verdict": verdict, "trace": None}

    async def replay(self, settings: Json, steps: list[Json]) -> Json:
        raise NotPossible("A test cannot be saved for a bot that runs elsewhere.")

    async def _until_finished(self, ids: set[int], since: int) -> None:
        with suppress(TimeoutError):
            await self.until(lambda: not self.telegram.queue.holds(ids), FETCH_WITHIN)
            await self.until(lambda: self._are_answered(ids), ANSWER_WITHIN)
            await asyncio.sleep(QUIET)
            await self.until(self._is_quiet, FETCH_WITHIN)
        for each in ids:
            self.outcomes[each] = "waiting" if self.telegram.queue.holds([each]) else "done"

    def _are_answered(self, ids: set[int]) -> bool:
        """A press, a checkout or an inline query has not ended until the bot has answered it."""
        pushed = (each for _, each in self.telegram.pushed if each["update_id"] in ids)
        asked = {each["update_id"] for each in pushed if any(k.endswith("_query") for k in each)}
        return asked <= {call.cause.get("id") for call in self.telegram.calls[-200:]}

    async def _start_afresh(self) -> None:
        self.telegram.forget_chats()

    def _is_quiet(self) -> bool:
        calls = (call for call in self.telegram.calls[-20:] if call.method not in HOUSEKEEPING)
        return all(call.at < time.monotonic() - QUIET for call in calls)


def url_of(host: str, port: int) -> str:
    shown = "127.0.0.1" if host in ("0.0.0.0", "::") else host
    return str(URL.build(scheme="http", host=shown, port=port))


def run_alone(host: str, port: int) -> None:
    run_until_stopped(serve_alone(host, port))


async def serve_alone(host: str, port: int) -> None:
    telegram = Simulator()
    # The bot may outlive this process, and must never see an id twice.
    first_id = telegram.queue.next_id = int(time.time() * 10) % (2 * 10**9)
    telegram.message_ids = itertools.count(first_id)
    settings = settings_for_tests() | followed_settings()  # a fork may have required ones
    try:
        telegram.url = "http://127.0.0.1"  # until the port is known
        world = OutsideWorld(None, telegram, Path(tempfile.gettempdir()), **settings)  # type: ignore[arg-type]
        world.clock.move_to(datetime.now(UTC))  # that bot goes by the real time
        world.status["isOutside"] = True
        app = Page(world, world.recorder, host).create_app()
        telegram.latency = lambda _call: 0  # a slow upload would look like a quiet bot
        add_api_routes(app, telegram)
        async with listen(app, host, port) as bound:
            telegram.url = url_of(host, bound)
            print(f"TELEGRAM_API_URL={telegram.url}\nBOT_TOKEN={telegram.token}")
            print(HELP.format(url=telegram.url), flush=True)
            await asyncio.Event().wait()
    finally:
        await telegram.queue.close()
