"""Released names. The bot itself uses storage/_fsm.py."""

from storage._fsm import FSM_SECONDS, ExpiringStorage
from storage._fsm_stores import SharedStorage

__all__ = ["FSM_SECONDS", "ExpiringStorage", "SharedStorage"]
