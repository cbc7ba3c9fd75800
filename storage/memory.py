"""Release 1.0 had these names here."""

from storage.fsm import FSM_SECONDS, ExpiringStorage
from storage.limits import MAX_KEYS, Limiter

__all__ = ["FSM_SECONDS", "MAX_KEYS", "ExpiringStorage", "Limiter"]
