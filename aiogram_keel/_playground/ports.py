"""Ports for a bot or a server that a test starts."""

import itertools
import os
import socket

# Below the range that the system hands out, and apart for each of pytest's workers.
PORTS = itertools.cycle(range(10000 + os.getpid() % 100 * 200, 10200 + os.getpid() % 100 * 200))


def free_port() -> int:
    for port in itertools.islice(PORTS, 200):
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise OSError("no free port")
