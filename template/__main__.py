"""python -m template update PATH [FROM]: merges the template's changes into the fork at PATH.

python -m template NAME: turns a clone of the template into a bot of that name, once.
"""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main(args: "list[str]") -> "str | None":
    if tuple(sys.version_info) < (3, 11):
        return "Python 3.11 or newer is needed: name one, as in make update PYTHON=python3.12"
    if args[:1] == ["update"] and len(args) in (2, 3):
        from template._update import Refused, update

        fork, source = Path(args[1]).resolve(), "".join(args[2:])
        try:
            return update(fork, source or (None if fork == ROOT else str(ROOT)))
        except Refused as error:
            return f"{error}\nNothing was changed."
    if args[:1] == ["update"] or not (ROOT / "template" / "_fresh.py").exists():
        return __doc__
    import importlib

    problem: str | None = importlib.import_module("template._fresh").main(" ".join(args))
    return problem


sys.exit(main(sys.argv[1:]))
