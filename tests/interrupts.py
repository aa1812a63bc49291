"""Press Ctrl-C at every place in turn."""

import itertools
import linecache
import sys
from pathlib import Path

import torch

import torch_plr
from torch_plr._map import suspension

PACKAGE = str(Path(torch_plr.__file__).parent)


def is_interrupted(function, place_number):
    """Call `function`, and interrupt it at the n-th place in the package, if it gets that far.

    The places are where Python takes signals: on entering a function, after a built-in one, and
    where a loop turns back.
    """
    places, last_lines = itertools.count(), {}

    def reach(frame):
        file, is_generator = frame.f_code.co_filename, frame.f_code.co_name == "<genexpr>"
        # An interrupt there leaves TF32 suspended, which changes no weight but upsets later tests.
        is_ours = file.startswith(PACKAGE) and file != suspension.__file__
        if is_ours and not is_generator and next(places) == place_number:
            raise KeyboardInterrupt

    def on_call(frame, event, _):
        if event in ("call", "c_return"):
            reach(frame)

    def on_line(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        is_loop = linecache.getline(frame.f_code.co_filename, frame.f_lineno).split()[:1] == ["for"]
        if event == "line" and is_loop and frame.f_lineno < last_lines[id(frame)]:
            reach(frame)
        last_lines[id(frame)] = frame.f_lineno
        return on_line

    sys.setprofile(on_call)
    sys.settrace(on_line)
    try:
        with torch.enable_grad():
            function()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
        sys.settrace(None)
    return False
