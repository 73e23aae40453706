"""A secure downlink to several users, each with one antenna and a secret of his own.

The users and the beams of a block are chosen first, by a rule that is tuned once. The beams turn
the channels into each user's SINRs, and each user's rates are a calibration from those SINRs.
"""
