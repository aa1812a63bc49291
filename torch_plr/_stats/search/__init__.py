"""The search for the highest maximum of a likelihood that may have several, with known groups.

Begin with `Multistart.run` in `multistart.py`: choose the starts (`starts.py`), bring all near
their maxima, finish the best, and report it. `base.py` holds those last three steps, which mixtures
share. `on_moments.py` is the search for normal models, which need only covariance matrices, and
`on_rows.py` that for all others, with `basin_hopping.py` for the leptokurtic family. `levels.py`
and `subsets.py` fit the partial models of Flury's hierarchy together.
"""
