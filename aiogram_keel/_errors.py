"""Errors that an operator reads, and those that an owner's error handlers can get."""

import re


class SetupError(Exception):
    """Ends the process with no traceback. Each argument is a line: a setting and its cure."""

    def __str__(self) -> str:
        return "\n".join(self.args)


class SetupExit(SetupError, SystemExit):
    """For a program that does not catch SetupError. Python prints its lines, and exits with 1."""

    def __init__(self, *lines: str) -> None:
        super().__init__(*lines)
        self.code = str(self)


def one_line(error: BaseException) -> str:
    """A token in a URL is hidden here, as the log may be the owner's, which hides nothing."""
    words = re.sub(r"(?<=/bot)\d+(:|%3A)[\w-]+", "***", str(error))
    return words.partition("\n")[0] or type(error).__name__


class HandlerTimeout(TimeoutError):
    """The handler worked for longer than HANDLER_TIMEOUT. Error handlers get this."""


class Interrupted(Exception):
    """A stop, a crash or a database outage cut a handler short. Error handlers get this.

    The handler had committed something, sent ten messages or made a call such as a gift, so it is
    not run again.
    """
