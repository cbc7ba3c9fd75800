"""Takes each update to its end. Any name in this folder can change in any release.

To follow one update, read three files:

    lanes.py     it arrives, and waits for its turn
    journey.py   its handler runs, and it ends well or badly
    record.py    the states that it goes through, and what each stores
"""
