"""What earlier releases had in storage/. Each file is imported as storage.<its name>.

They only forward to today's code, and a running bot needs none of them.
"""

from collections.abc import Callable
from functools import cached_property, wraps
from inspect import iscoroutinefunction
from typing import TYPE_CHECKING, Any, ClassVar


class Forward:
    """Stands for one object of the machinery, and has only the names that were released.

    That object looks each of those names up here, so what a program overrides or assigns counts.
    """

    _kind: ClassVar[Any]

    if TYPE_CHECKING:  # its methods and attributes are listed by name

        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls, to: Any = None, methods: str = "", attributes: str = "") -> None:
        if to:
            for name in set(methods.split()) - vars(cls).keys():
                setattr(cls, name, forwarding(getattr(to, name)))
            names = f"{methods} {attributes}".split()
            cls._kind = type(to.__name__, (to,), {name: looked_up(name) for name in names})

    def __init__(self, *args: Any) -> None:
        self._real.__init__(*map(unwrapped, args))

    @cached_property
    def _real(self) -> Any:
        real = object.__new__(self._kind)
        real.forward = self
        return real


def unwrapped(given: Any) -> Any:
    return given._real if isinstance(given, Forward) else given


def looked_up(name: str) -> property:
    return property(
        lambda real: unwrapped(getattr(real.forward, name)),
        lambda real, value: setattr(real.forward, name, value),
    )


def forwarding(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        return method(self._real, *args, **kwargs)

    async def call_and_wait(self: Any, *args: Any, **kwargs: Any) -> Any:
        return await method(self._real, *args, **kwargs)

    return wraps(method)(call_and_wait if iscoroutinefunction(method) else call)
