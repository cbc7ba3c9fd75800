from typing import Any

from aiogram_keel._delivery import webhook
from aiogram_keel._delivery.webhook import *
from aiogram_keel._released import forward
from aiogram_keel._released.classes import Unwrapping


class Webhook(Unwrapping, webhook.Webhook):  # type: ignore[no-redef]
    def __init__(self, processor: Any, lanes: Any, settings: Any) -> None:
        super().__init__(processor, lanes, settings)


forward(__name__, webhook.__name__)
