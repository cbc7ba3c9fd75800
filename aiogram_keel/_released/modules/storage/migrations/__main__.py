import sys

from aiogram_keel._storage.migrations.writer import write_migration

sys.exit(write_migration(" ".join(sys.argv[1:])))
