"""The library's tests. They run on the bot of this repository, and with its fixtures."""

import tests
