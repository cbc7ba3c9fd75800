"""Instead of a bot: prints how the migrated database differs from the tables in the code."""

import asyncio
import os
import sys

from storage._machinery.migrating.declared import declared_tables
from storage._machinery.migrating.writer import differences
from storage.migrations import run_on_schema

tables = declared_tables()
found = run_on_schema(os.environ["DATABASE_URL"], lambda each: differences(each, tables))
print("Differences:", asyncio.run(found))
sys.exit()
