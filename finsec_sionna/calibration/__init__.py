"""Designing from draws of any channel: fit on one half, and certify on the other.

`summary` reduces each draw to two features and its SINRs. `choices` and `plan` fit what Alice does
in each cell of those features. `certificate` backs that plan off until its limits are proven.
"""
