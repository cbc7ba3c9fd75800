"""What the bot keeps between updates.

Yours are the tables, the queries and migrations/. database.py, jobs.py and failures.py are what a
handler takes as `db`, `jobs` and `failures`. You need not open _machinery/.
"""

from pathlib import Path

# Modules of earlier releases keep their names, such as storage.inbox, but lie out of the way.
__path__.append(str(Path(__file__).parent / "_machinery" / "released"))
