"""`make migration`: writes the migration from the newest schema to the tables in the code.

It touches no real database.
"""

import sys

from storage.migrations._writer import write_migration

sys.exit(write_migration(" ".join(sys.argv[1:])))
