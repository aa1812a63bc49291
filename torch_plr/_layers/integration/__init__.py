"""Fit the layers into the rest of torch, and into the frameworks that are built on it.

Each file stands alone. `owner.py` mends what `parametrize` leaves undone for the module that owns a
weight. `compiled.py` serves `torch.compile` and `torch.export`, and `sharding.py` serves
`fully_shard`. `wrappers.py` finds the optimisers and layers inside what frameworks wrap them in.
"""
