"""Errors as an operator reads them."""


class SetupError(Exception):
    """Ends the process with no traceback. Each argument is a line: a setting and its cure."""

    def __str__(self) -> str:
        return "\n".join(self.args)


def one_line(error: BaseException) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
