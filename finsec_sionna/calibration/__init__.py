"""Designing from draws of any channel: fit on one half, and certify on the other.

`run` takes four steps, each with a file of its own. `draws` gives the channels. `summary` reduces
each to two features and its SINRs. `fit` finds what Alice should do in each cell of those features.
`certificate` backs that off until fresh draws prove the limits.
"""
