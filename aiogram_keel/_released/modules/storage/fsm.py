from aiogram_keel._storage.fsm.changes import FSM_SECONDS, ExpiringStorage
from aiogram_keel._storage.fsm.stores import SharedStorage
