from storage._machinery.outages import POSTGRES_OUTAGES, describe, is_outage
from storage._machinery.sql.engines import TIMEOUT, create_engine, sqlite_path, tune_sqlite

__all__ = [
    "POSTGRES_OUTAGES",
    "TIMEOUT",
    "create_engine",
    "describe",
    "is_outage",
    "sqlite_path",
    "tune_sqlite",
]
