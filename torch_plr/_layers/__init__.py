"""The map as a parametrisation of a module's weight, and all that training with it needs.

Begin with `parametrization.py`, whose `forward` is the method, and `bases/`, which says what the
parameter means. `holder.py` is what calls that `forward`. The other folders can be read in any
order, or not at all: `rebasing/` keeps training fast, `fusing/` computes many layers at once,
`state/` saves, loads and assigns, and `integration/` fits the layers into the rest of torch. Work
on a whole model begins with `finding.py`, which lists its layers, and `stacks.py`, which runs the
kernel on several at once. `keeping/` stands apart: it keeps plain weights orthogonal.
"""
