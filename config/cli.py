"""Release 1.0 had these names here."""

from entry.cli import STOP_SIGNALS, __version__, launch, parse_args, prepare_process

__all__ = ["STOP_SIGNALS", "__version__", "launch", "parse_args", "prepare_process"]
