"""What makes `session`, `db`, `jobs` and FSM state keep their promises. It is the template's.

Any name in this folder can change in any release. docs/architecture.md is the map.
"""
