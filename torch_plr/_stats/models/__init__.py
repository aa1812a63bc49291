"""Say what a model is, and compute its likelihood.

A model is a `Family` (`family.py`), which gives the density as a function of distance, and a
`Structure` (`structures.py`), which says what the groups' matrices share. An `Estimate`
(`estimate.py`) holds values for its parameters. Begin with those three, and then read
`likelihood.py`, which every fit evaluates. `module.py` offers the same likelihood to a user's own
training loop. Throughout, there are k groups, d variables and s shape parameters.
"""
