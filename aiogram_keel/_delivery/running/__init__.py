"""An owner's code while it runs: which of it is called, for how long, and beside what."""
