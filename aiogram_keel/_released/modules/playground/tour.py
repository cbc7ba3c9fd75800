from typing import Any

from aiogram_keel._playground.conversation._answers import describe_call
from aiogram_keel._project import project, resolve


def describe(call: Any) -> str:
    return describe_call(call)


def __getattr__(name: str) -> Any:
    shipped = resolve(str(project().tour).partition(":")[0])
    is_shipped = hasattr(shipped, name) or not (project().root / "tour.py").exists()
    return getattr(shipped if is_shipped else resolve("tour"), name)
