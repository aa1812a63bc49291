"""Compute all of a model's orthogonal weights together, since a small layer is bound by Python.

Before a pass of a fused model, layers of one kind are stacked and the kernel runs once for each
stack. Each layer's share waits in its slot until the pass reads the weight. A layer that finds
nothing usable there computes its own, so fusing can step aside wherever it would not be right.

Begin with `fused_pass.py`, then `slot.py`. `fuse.py` wraps a model's methods in such passes.
`stacked_autograd.py` serves layers that need a gradient, and `weight_cache.py` those that do not.
"""
