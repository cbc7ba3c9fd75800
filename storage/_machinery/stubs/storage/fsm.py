from storage._machinery.fsm.changes import FSM_SECONDS, ExpiringStorage
from storage._machinery.fsm.stores import SharedStorage

__all__ = ["FSM_SECONDS", "ExpiringStorage", "SharedStorage"]
