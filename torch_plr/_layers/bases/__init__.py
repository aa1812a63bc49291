"""The bases: three ways to hold a layer's state, and to build from it the A of W = A R^-1.

A base gives the parameter its meaning. It owns any buffers, measures how far training has carried
A from W (the drift), and can move itself to the present weight (a rebase). Begin with the contract
in `base.py`, then read `frame.py`, the default, or `dense.py`, the simplest. `layout.py` lets them
all see any weight as a batch of tall matrices.
"""
