"""Record operators and replay them on the same memory, with no Python, as a CUDA graph does."""

from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

HOST_TRAFFIC = {"_local_scalar_dense", "equal", "nonzero", "_linalg_check_errors", "lift_fresh"}


def refuse(what):
    raise RuntimeError(f"{what} needs the host, so it cannot be recorded.")


class Recording(TorchDispatchMode):
    """As in a capture, what is written while recording has been undone when it ends."""

    def __enter__(self):
        self.calls, self._writes = [], []
        self._patch = mock.patch.object(torch.Tensor, "tolist", lambda _: refuse("tolist"))
        self._patch.start()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._patch.stop()
        for tensor, values in reversed(self._writes):
            tensor.copy_(values)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket.__name__ in HOST_TRAFFIC:
            refuse(operator)
        if operator._schema.is_mutable:
            self._writes += [(t.detach(), t.detach().clone()) for t in tree_leaves(args[0])]
        result = operator(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, result)) if torch.is_tensor(leaf)]
        if len({tensor.device for tensor in tensors if tensor.ndim}) > 1:
            refuse(operator)
        if tensors and not operator.is_view:
            self.calls.append((operator, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        for operator, args, kwargs, recorded in self.calls:
            result = operator(*args, **kwargs)
            if not operator._schema.is_mutable:
                for old, new in zip(tree_leaves(recorded), tree_leaves(result), strict=True):
                    old.data.copy_(new)
