"""Fit the models when the groups are unknown.

A mixture's likelihood has many maxima, and is unbounded where a group closes in on a few rows. So
EM runs from many starts, for all models as one batch, and those that collapse are discarded.

Read `search.py`, `together.py` and `rounds.py` in that order. docs/architecture.md follows one fit
through all the files, and docs/algorithms.md says what each step is for.
"""
