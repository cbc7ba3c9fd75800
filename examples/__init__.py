"""Whole features to copy into handlers/, one file each. None is on in the shipped bot."""
