"""Checks of the template itself, on copies of the project. `make test-template` runs them."""
