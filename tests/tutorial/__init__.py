"""The tutorial's features."""
