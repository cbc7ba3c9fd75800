"""Loads an exported name when it is first asked for, as aiogram takes seconds to import."""

import ast
from pathlib import Path
from typing import Any


def load_lazily(namespace: dict[str, Any]) -> None:
    """Give a module each name that it imports under `if TYPE_CHECKING`."""
    source = ast.parse(Path(namespace["__file__"]).read_bytes())
    block = next(node for node in source.body if isinstance(node, ast.If))
    imports = (node for node in block.body if isinstance(node, ast.ImportFrom))
    homes = {each.asname or each.name: (node, each) for node in imports for each in node.names}

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        node, alias = homes[name]
        try:
            module = __import__(str(node.module), fromlist=[alias.name])
        except ModuleNotFoundError as error:
            extra = {"markdown_it": "answers", "dotenv": "dotenv"}.get(str(error.name), "testing")
            error.add_note(f"{name} needs the extra `{extra}` of aiogram-keel.")
            raise
        return namespace.setdefault(name, getattr(module, alias.name))

    namespace.update(__getattr__=load, __dir__=lambda: sorted({*namespace, *homes}))
