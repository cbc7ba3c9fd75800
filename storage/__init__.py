"""What the bot keeps between updates.

    tables.py       `Base` for your models, and the tables that every bot has
    migrations/     `make migration` writes yours into versions/
    bans.py         an example of a file of queries. Yours can lie beside it

The template's, for you to use: database.py, jobs.py, failures.py and limits.py are what a handler
takes as `db`, `jobs`, `failures` and `limiter`, and services.py opens them. You need not open
_machinery/.
"""

from pathlib import Path

# Keep this: by it, modules of earlier releases, such as storage.inbox, can lie out of the way.
__path__.append(str(Path(__file__).parent / "_machinery" / "stubs" / "storage"))
