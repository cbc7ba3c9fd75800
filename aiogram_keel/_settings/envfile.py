"""Finds the raw values of settings in the environment and in .env, however it was saved."""

import codecs
import difflib
import io
import os
import re
import sys
from collections.abc import Collection
from pathlib import Path

from .._errors import SetupError
from .._project import LIBRARY, project

# What copying, and `docker run --env-file`, leave around a value.
_BLANKS = " \t\r\n\u00a0\u200b\ufeff"
_MISSED = re.compile(r"\t#.*|^# .*")  # comments that Compose takes for a part of the value
NOT_SOURCE = (LIBRARY.name, "tests", "template", "benchmarks")
WRAPPING = _BLANKS + "\"'“”‘’«»"


def read_values(names: Collection[str], env_file: Path | None) -> dict[str, str]:
    """Return the non-empty values of `names`. The environment wins over the file."""
    path = located(env_file or Path(".env"))
    # A virtual environment is sometimes called .env too.
    saved = read_file(path) if env_file or path.is_file() else {}
    for key in saved:
        near = difflib.get_close_matches(key.upper(), names, 1, 0.7) if key not in names else []
        if near and is_misspelt(key, near[0], saved):
            _warn(f"{key} in {path} is ignored. Did you mean {near[0]}?")
    if os.environ.get("SETTINGS_ARE_PARSED"):  # Compose has taken off quotes and filled in names
        values = {name: _MISSED.sub("", os.environ.get(name, "")).strip(_BLANKS) for name in names}
        values = {name: clean(v) if v[:1] in WRAPPING else v for name, v in values.items()}
    else:
        values = {name: _expand(clean(os.environ.get(name)), name, {}) for name in names}
    return {name: found for name in names if (found := values[name] or saved.get(name))}


def is_misspelt(key: str, near: str, saved: Collection[str]) -> bool:
    """One that only shares a word with a setting, or that the project's code names, is its own."""
    words, ours = set(key.upper().split("_")), set(near.split("_"))
    if ours < words and (near != "BOT_TOKEN" or near in saved or near in os.environ):
        return False
    root, name = project().root, re.compile(rf"\b{re.escape(key)}\b".encode())
    tops = [each for each in root.iterdir() if each.name[0] != "." and each.name not in NOT_SOURCE]
    files = (file for top in tops for file in [top, *top.glob("*.py"), *top.glob("*/*.py")])
    sources = (file for file in files if file.suffix in (".py", ".yaml", ".yml") and file.is_file())
    return not any(name.search(file.read_bytes()) for file in sources)


def located(path: Path) -> Path:
    """In the image, a relative path in the settings starts at /, where the volumes are."""
    return os.environ.get("SETTINGS_ROOT", "") / path


def read_file(path: Path) -> dict[str, str | None]:
    from dotenv.parser import parse_stream  # an extra

    try:
        text = decode(path.read_bytes())
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    values: dict[str, str | None] = {}
    problems = []
    for key, value, line, failed in parse_stream(io.StringIO(text)):
        if failed or (key and not re.fullmatch(r"[\w.-]+", key)):
            # The line is not quoted: it may hold a secret. The parser counts from the blank lines.
            number = line.line + line.string.removesuffix(line.string.lstrip()).count("\n")
            problems.append(f"{path}, line {number}: write it as NAME=value, with quotes closed.")
        elif key:
            quote = line.string.partition("=")[2].lstrip()[:1]
            value = (value or "").strip(_BLANKS) if quote in ("'", '"') else clean(value)
            values[key] = value if quote == "'" else _expand(value, key, values)
    if problems:
        raise SetupError(*problems)
    return values


def decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", "replace")
    else:  # Dropping NULs also reads the UTF-16 that PowerShell's >> appends to a UTF-8 file.
        text = content.replace(codecs.BOM_UTF16_LE, b"").decode("utf-8", "replace")
    return re.sub("[\0\x1a\u200b\ufeff]", "", text)


def clean(value: str | None) -> str:
    """Take off quotes and a comment. A # between quotes is part of the value."""
    if quoted := re.fullmatch(r"""\s*(["'])(.*?)\1\s*(#.*)?""", value or "", re.DOTALL):
        return quoted[2].strip(_BLANKS)
    return re.sub(r"\s#.*", "", value or "").strip(WRAPPING)


def _expand(value: str, key: str, earlier: dict[str, str | None]) -> str:
    """Fill in ${NAME} and ${NAME:-default}, from the environment or from an earlier line."""

    def fill(match: re.Match[str]) -> str:
        name, default = match.groups()
        found = clean(os.environ.get(name)) or earlier.get(name) or default
        if found is None and name not in earlier and name not in os.environ:
            _warn(f"{key} uses ${{{name}}}, which is not set, so it stays as written.")
            return match[0]
        return found or ""

    return re.sub(r"\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}", fill, value)


def _warn(text: str) -> None:
    print(f"Warning: {text}", file=sys.stderr)
