from typing import Any

from aiogram_keel._delivery import polling
from aiogram_keel._delivery.polling import *
from aiogram_keel._released import forward
from aiogram_keel._released.classes import Unwrapping


class Poller(Unwrapping, polling.Poller):  # type: ignore[no-redef]
    def __init__(self, processor: Any, lanes: Any) -> None:
        super().__init__(processor, lanes)


forward(__name__, polling.__name__)
