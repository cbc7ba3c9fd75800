"""The delivery promise: outages, crashes, replicas, and both transports."""
