"""A test for each file under examples/. Copy it along with its example."""
