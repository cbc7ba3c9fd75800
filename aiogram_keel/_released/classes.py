"""How a class of an earlier release forwards to today's code."""

from collections.abc import Callable
from functools import wraps
from inspect import iscoroutinefunction
from typing import TYPE_CHECKING, Any, ClassVar, Self

# The attribute that has the machinery's object. A name would be promised, and many a wrapper does
# not pass on one that begins with an underscore.
STANDS_FOR = "stands for"


class Forward:
    """Stands for one object of the machinery, and has only the names that were released.

    That object looks each of those names up here, so what a program overrides or assigns counts.
    """

    __kind: ClassVar[Any]

    if TYPE_CHECKING:  # its methods and attributes are listed by name

        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls, to: Any = None, methods: str = "", attributes: str = "") -> None:
        if to:
            for old, new in renames(methods).items():
                if old not in vars(cls):
                    setattr(cls, old, forwarding(getattr(to, new)))
            names = {new: looked_up(old) for old, new in renames(f"{methods} {attributes}").items()}
            cls.__kind = type(to.__name__, (Behind, to), names)

    def __new__(cls, *_args: Any, **_kwargs: Any) -> Self:
        self = super().__new__(cls)
        vars(self)[STANDS_FOR] = cls.__kind.behind(self, {})
        return self

    def __init__(self, *args: Any) -> None:
        unwrapped(self).__init__(*map(unwrapped, args))


def renames(words: str) -> dict[str, str]:
    """Each word is a name, or "old=new"."""
    return {word.split("=")[0]: word.split("=")[-1] for word in words.split()}


class Behind:
    """An object of the machinery, whose released names are those of `forward`."""

    __slots__ = ("forward",)
    forward: Any

    @classmethod
    def behind(cls, forward: Any, attributes: dict[str, Any]) -> Any:
        real: Any = object.__new__(cls)
        real.forward, real.__dict__ = forward, attributes
        return real


def unwrapped(given: Any) -> Any:
    """The machinery's own object, for a released class's, or for a wrapper or a copy of one."""
    real = getattr(given, STANDS_FOR, None)
    if not isinstance(real, Behind):
        return given
    return real if real.forward is given else real.behind(given, vars(real))


def unwrapping(name: str) -> Any:
    return property(
        lambda self: unwrapped(getattr(self, name)), lambda self, value: setattr(self, name, value)
    )


class Unwrapping:
    """For Poller and Webhook, whose released attributes a program may assign at any time."""

    _runtime, _lanes = unwrapping("processor"), unwrapping("lanes")


def looked_up(name: str) -> property:
    return property(
        lambda real: unwrapped(getattr(real.forward, name)),
        lambda real, value: setattr(real.forward, name, value),
    )


def forwarding(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        return method(unwrapped(self), *args, **kwargs)

    async def call_and_wait(self: Any, *args: Any, **kwargs: Any) -> Any:
        return await method(unwrapped(self), *args, **kwargs)

    return wraps(method)(call_and_wait if iscoroutinefunction(method) else call)
