"""Reads the settings, and checks them."""
