"""What the bot keeps between updates.

tables.py       `Base` for your models, and the bot's own tables
migrations/     `make migration` writes yours into versions/
bans.py         an example of a file of queries. Yours can lie beside it
services.py     what handlers can take by name, opened and closed together
"""

from config import RELEASED

__path__.append(str(RELEASED / "storage"))  # modules of earlier releases, such as storage.jobs
