"""Designing from draws of any channel: fit on one half, and certify on the other.

`run` reads from top to bottom: draw, fit, order the candidates, test, make the design. `fitting`
finds what Alice should do, `testing` backs that off until fresh draws prove the limits, and
`result` holds the design that comes of it.
"""
