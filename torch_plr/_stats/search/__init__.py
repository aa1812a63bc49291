"""The search for the highest maximum of a likelihood that may have several, with known groups.

Begin with `Multistart.run` in `multistart.py`: choose the starts (`starts.py`), bring all near
their maxima, finish the best, and report it. `base.py` holds `approach`, `finish` and `report`,
which mixtures share. Two subclasses fill in the rest. `on_moments.py` is for normal models, which
need only covariance matrices. `on_rows.py` is for all others, so read it next for a default `fit`:
it adds the normal fit as a start, and `basin_hopping.py` for the leptokurtic family. `levels.py`
and `subsets.py` fit the partial models of Flury's hierarchy together.
"""
