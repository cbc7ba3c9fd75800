"""Instead of a bot: prints how the migrated database differs from the tables in the code."""

import asyncio
import os
import sys

from aiogram_keel._storage.migrations import run_on_schema
from aiogram_keel._storage.migrations.declared import declared_tables
from aiogram_keel._storage.migrations.writer import differences

tables = declared_tables()
found = run_on_schema(os.environ["DATABASE_URL"], lambda each: differences(each, tables))
print("Differences:", asyncio.run(found))
sys.exit()
