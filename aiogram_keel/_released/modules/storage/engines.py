from aiogram_keel._storage.outages import POSTGRES_OUTAGES, describe, is_outage
from aiogram_keel._storage.sql.engines import TIMEOUT, create_engine, sqlite_path, tune_sqlite
