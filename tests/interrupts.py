"""Press Ctrl-C at every place in turn."""

import itertools
import sys
from pathlib import Path

import torch

import torch_plr
from torch_plr._map import suspension

PACKAGE = str(Path(torch_plr.__file__).parent)


def is_interrupted(function, line_number):
    """Call `function`, and interrupt it before the n-th line that the package runs, if any."""
    lines = itertools.count()

    def trace(frame, event, _):
        file = frame.f_code.co_filename
        # Python takes no signal just as a `with` block ends, where this would keep a lock for good.
        if not file.startswith(PACKAGE) or file == suspension.__file__:
            return None
        if event == "line" and next(lines) == line_number:
            raise KeyboardInterrupt
        return trace

    n_inside, earlier = suspension._MATMUL_SUSPENSION._n_inside, sys.gettrace()
    sys.settrace(trace)
    try:
        with torch.enable_grad():
            function()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(earlier)
        suspension._MATMUL_SUSPENSION._n_inside = n_inside
    return False
