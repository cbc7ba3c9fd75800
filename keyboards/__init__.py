"""Buttons, and the command menu."""
