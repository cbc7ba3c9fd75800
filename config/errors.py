"""The error that an operator can cure."""


class SetupError(Exception):
    """Ends the process with no traceback. Each argument is a line: a setting and its cure."""

    def __str__(self) -> str:
        return "\n".join(self.args)
