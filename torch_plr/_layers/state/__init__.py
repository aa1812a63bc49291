"""How a layer gets its values and gives them up: assigning, casting, saving and loading.

A layer's state is in two places, the parameter and the buffers of its base, and the two mean
nothing apart. Yet loaders may bring them one at a time, into a model that was built with no values.
Begin with `stateful.py`, the base class of `PLROrthogonal` that answers torch's calls. It draws on
`assignment.py` for a given weight, `loading.py` for what has arrived, and `saved_format.py` for
the keys and the header. `plain.py` turns a layer back into an ordinary weight.
"""
