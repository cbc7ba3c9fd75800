"""What earlier releases had in storage/. Each file is imported as storage.<its name>.

They only forward to today's code, and a running bot needs none of them.
"""

from collections.abc import Callable
from functools import wraps
from inspect import iscoroutinefunction
from typing import Any, ClassVar


class Forward:
    """Stands for one object of the machinery, and has only the names that were released."""

    _kind: ClassVar[Any]
    _methods: ClassVar[dict[str, object]]
    _attributes: ClassVar[list[str]]

    def __init_subclass__(cls, to: Any = None, methods: str = "", attributes: str = "") -> None:
        if to:
            for name in set(methods.split()) - vars(cls).keys():
                setattr(cls, name, forwarding(getattr(to, name)))
            cls._kind, cls._attributes = to, attributes.split()
            cls._methods = {name: vars(cls)[name] for name in methods.split()}

    def __init__(self, *args: Any) -> None:
        """The machinery calls what a subclass overrides, as it did in the release."""
        self._real = object.__new__(self._kind)
        for name, usual in self._methods.items():
            if getattr(type(self), name) is not usual:
                setattr(self._real, name, getattr(self, name))
        self._kind.__init__(self._real, *(getattr(each, "_real", each) for each in args))

    def __getattr__(self, name: str) -> Any:
        if name not in self._attributes:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._real, name)

    def __setattr__(self, name: str, value: object) -> None:
        if name not in self._attributes:
            super().__setattr__(name, value)
        if name in self._attributes or name in self._methods:
            setattr(self._real, name, value)

    def __delattr__(self, name: str) -> None:
        if name not in self._attributes:
            super().__delattr__(name)
        if name in self._attributes or name in self._methods:
            delattr(self._real, name)


def forwarding(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        return method(self._real, *args, **kwargs)

    async def call_and_wait(self: Any, *args: Any, **kwargs: Any) -> Any:
        return await method(self._real, *args, **kwargs)

    return wraps(method)(call_and_wait if iscoroutinefunction(method) else call)
