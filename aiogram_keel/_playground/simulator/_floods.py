"""Telegram's flood limits, as its FAQ gives them. They are off unless a test switches them on."""

import math
from collections import deque

from ._refusals import flood_wait

# So many messages in so many seconds. One a second is an average: a short burst goes through.
PRIVATE, GROUP, IN_ALL = (5, 5), (20, 60), (30, 1)


class Floods:
    def __init__(self) -> None:
        self.sent: dict[object, deque[float]] = {}  # when, by chat; and under None for all chats

    def admit(self, chat_id: object, now: float) -> None:
        is_private = isinstance(chat_id, int) and chat_id > 0
        limits = {chat_id: PRIVATE if is_private else GROUP, None: IN_ALL}
        for key, (count, seconds) in limits.items():
            times = self.sent.setdefault(key, deque(maxlen=count))
            if len(times) == count and 0 <= now - times[0] < seconds:
                raise flood_wait(math.ceil(times[0] + seconds - now))
        for key in limits:
            self.sent[key].append(now)
