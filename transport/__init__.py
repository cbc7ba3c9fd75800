"""Gets updates to the dispatcher and calls to Telegram, losing none. It knows no feature.

All of this folder is the template's, and a fork need not change it. service.py puts the parts
together. To follow an update, start at _engine/__init__.py.
"""

from pathlib import Path

# Keep this: by it, modules of earlier releases, such as transport.lanes, can lie out of the way.
__path__.append(str(Path(__file__).parent / "_engine" / "stubs" / "transport"))
