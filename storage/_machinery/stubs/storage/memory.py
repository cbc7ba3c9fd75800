from storage._machinery.fsm.changes import FSM_SECONDS, ExpiringStorage
from storage.limits import MAX_KEYS, Limiter

__all__ = ["FSM_SECONDS", "MAX_KEYS", "ExpiringStorage", "Limiter"]
