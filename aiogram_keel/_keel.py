"""The one object that starts a bot."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from aiogram import Bot, Dispatcher
from sqlalchemy import MetaData

from ._cli.main import main
from ._clock import Clock
from ._delivery import app, service
from ._delivery.adoption import Adoption, adoptions, replaced, with_items
from ._errors import SetupError, SetupExit
from ._logs import create_redactor
from ._project import get_logger, project
from ._settings.adopted import given_values, reworded
from ._storage.attaching import Sessions, require_own_names, require_same_kind, require_same_server
from ._storage.services import open_services
from ._storage.sql.engines import sqlite_path

logger = get_logger("keel")

ONE_BOT = "Keel serves one bot, and this is a second. Run one process for each bot."


class Keel:
    """Runs a bot, so that no restart, flood wait or bug loses an update in silence.

        await Keel(dp, bot, admin_ids=[OWNER_ID]).serve()  # in place of dp.start_polling(bot)

    A `Project` gives a factory instead, which takes its services and returns the dispatcher.
    """

    def __init__(
        self,
        dp: Dispatcher | Callable[[Any], Dispatcher],
        bot: Bot | None = None,
        *more_bots: Bot,
        sessions: Sessions | None = None,
        metadata: MetaData | None = None,
        **settings: Any,
    ) -> None:
        self._create, self._named = dp, set(settings)
        self._adoption: Adoption | None = None
        self._task: asyncio.Task[None] | None = None
        self._is_stopping = False
        with self._in_one_line():
            if not isinstance(dp, Dispatcher):
                if not callable(dp) or isinstance(dp, Bot) or bot or settings or sessions:
                    raise SetupError("Keel takes a Dispatcher and a Bot, or else a factory alone.")
                return
            if more_bots or (isinstance(bot, list | tuple) and bot[1:]):
                raise SetupError(ONE_BOT)
            if not isinstance(bot, Bot):
                raise SetupError("Keel takes your Bot after the dispatcher: Keel(dp, bot).")
            self._adoption = Adoption(dp, bot, given_values(settings), sessions, metadata)
            url = app.settings_of(self._adoption).database_url
            if sessions is not None:
                require_same_kind(sessions, url)
            if metadata is not None:
                require_own_names(metadata, bool(sessions and sqlite_path(url)))

    async def serve(self, *bots: Bot, **data: Any) -> None:
        """Run until a signal or `stop()`. It takes the keyword arguments of `start_polling`."""
        with self._in_one_line(), ExitStack() as stack:
            if app.is_loading:
                raise SetupError('It starts the bot. Put that under `if __name__ == "__main__":`.')
            if not (adoption := self._adoption):
                raise SetupError("A factory is started with Keel(create_dispatcher).main().")
            is_another_live = any(each.is_live for each in adoptions.values())
            if is_another_live or "bot" in data or any(each is not adoption.bot for each in bots):
                raise SetupError(ONE_BOT)
            adoptions[adoption.dp], adoption.is_live = adoption, True
            stack.callback(adoptions.pop, adoption.dp)
            if data.pop("handle_signals", True):
                stack.enter_context(self._stopped_by_signals())
            take_polling_options(adoption, data)
            stack.enter_context(with_items(adoption.dp.workflow_data, data))
            stack.enter_context(replaced(adoption.dp, stop_polling=self.stop))
            self._task, self._is_stopping = asyncio.create_task(run(adoption)), False
            try:
                await asyncio.wait([self._task])
            finally:  # also if the caller is cancelled
                self.stop()
                await asyncio.wait([self._task])
            if not self._task.cancelled():
                self._task.result()

    def stop(self) -> Awaitable[None]:
        """Make `serve` finish what is running, and return. Awaiting this waits for nothing."""
        if self._task and not self._is_stopping:
            self._is_stopping = self._task.cancel()
        done = asyncio.get_event_loop().create_future()
        done.set_result(None)
        return done

    def main(self) -> None:
        """For a project: do what the command line asks, which is to run the bot if it is empty."""
        if isinstance(self._create, Dispatcher):
            raise SetupExit("A dispatcher is started with `await Keel(dp, bot).serve()`.")
        main(self._create)

    @contextmanager
    def _in_one_line(self) -> Iterator[None]:
        try:
            yield
        except SetupError as error:
            raise SetupExit(*(reworded(line, self._named) for line in error.args)) from None

    @contextmanager
    def _stopped_by_signals(self) -> Iterator[None]:
        loop, numbers = asyncio.get_running_loop(), (signal.SIGINT, signal.SIGTERM)
        with ExitStack() as stack:
            for number in numbers:
                with suppress(NotImplementedError):  # on Windows, Ctrl-C cancels the caller
                    before = signal.getsignal(number)
                    loop.add_signal_handler(number, self.stop)
                    stack.callback(signal.signal, number, before)
                    stack.callback(loop.remove_signal_handler, number)
            yield


def take_polling_options(adoption: Adoption, data: dict[str, Any]) -> None:
    """What is left in `data` is for the handlers."""
    data.pop("backoff_config", None)  # the delivery rules have their own pauses
    limit, allowed = data.pop("tasks_concurrency_limit", None), data.pop("allowed_updates", None)
    adoption.closes_session = data.pop("close_bot_session", True)
    adoption.options = {
        "poll_seconds": data.pop("polling_timeout", None),
        "most_running": limit if data.pop("handle_as_tasks", True) else 1,
        "allowed_updates": list(allowed) if isinstance(allowed, list | tuple | set) else None,
    }


async def run(adoption: Adoption) -> None:
    settings = app.settings_of(adoption)
    try:
        await require_same_server(adoption.sessions, settings.database_url)
        async with open_services(settings, Clock(settings), timings=project().timings) as services:
            if path := sqlite_path(settings.database_url):
                level = logging.INFO if logger.isEnabledFor(logging.INFO) else logging.WARNING
                logger.log(level, "Keel keeps its data in %s", path)  # with no logging set up too
            service.warn_about(settings)
            await service.serve(adoption.dp, services)
    except SetupError as error:
        raise SetupError(*map(create_redactor(settings), error.args)) from None
