"""Errors that an operator reads, and those that an owner's error handlers can get."""


class SetupError(Exception):
    """Ends the process with no traceback. Each argument is a line: a setting and its cure."""

    def __str__(self) -> str:
        return "\n".join(self.args)


def one_line(error: BaseException) -> str:
    return str(error).partition("\n")[0] or type(error).__name__


class HandlerTimeout(TimeoutError):
    """The handler worked for longer than HANDLER_TIMEOUT. Error handlers get this."""


class Interrupted(Exception):
    """A stop, a crash or a database outage cut a handler short. Error handlers get this.

    The handler had committed something, sent ten messages or made a call such as a gift, so it is
    not run again.
    """
