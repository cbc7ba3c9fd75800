"""`make migration`: writes the migration from the newest schema to the tables in the code.

It takes the module that hands over the project, and a name. It touches no real database.
"""

import importlib
import sys

from .writer import write_migration

importlib.import_module(sys.argv[1])
sys.exit(write_migration(" ".join(sys.argv[2:])))
