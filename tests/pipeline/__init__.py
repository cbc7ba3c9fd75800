"""The built-in commands, the middlewares, and what a fork's own code can count on."""
