"""`make migration`: writes the migration from the newest schema to the tables in the code.

It touches no real database.
"""

import sys

from storage._machinery.migrating.writer import write_migration

sys.exit(write_migration(" ".join(sys.argv[1:])))
