"""Takes each update to its end. service.py puts the parts together.

To follow one update, read three files:

    lanes.py     it arrives, and waits for its turn
    runner.py    its handler runs, and it ends well or badly
    tracker.py   the states that it goes through, and what each stores
"""
