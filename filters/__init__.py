"""Filters choose the handler, and can hand it what they parsed."""
