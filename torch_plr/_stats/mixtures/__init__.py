"""Fit the models when the groups are unknown.

A mixture's likelihood has many maxima, and is unbounded where a group closes in on a few rows. So
batched EM runs from many starts, those that collapse are discarded, and L-BFGS finishes the best.

Begin with `search.py`, which does that for one model, and `exploring.py`, which is its EM stage.
That runs on a `subsample.py`, which holds the partitions of `initialisation.py` and sets up `em.py`
with its `e_step.py` and `m_step.py`. `degeneracy.py` says what counts as a collapse, `nesting.py`
relates the models of a table, and `diagnosis.py` words the warnings. docs/algorithms.md says what
each step is for.
"""
