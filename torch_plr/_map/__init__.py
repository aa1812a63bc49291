"""The map from an unconstrained matrix to an orthogonal one, on plain tensors.

It takes n x k matrices A, with n >= k, to W = B A R^-1, where R'R = A'A and B is an optional
orthogonal matrix, the frame. Nothing here knows of modules or optimisers. A prime is the conjugate
transpose throughout. The manual folds B into A and writes W = A R^-1, which is the same R, as
B'B = I. Here they stay apart, since B is applied last.

Begin with `kernel.py`, which computes W by Cholesky QR and checks it. `form.py` says how its input
is laid out, and `differentiable.py` joins it to autograd. `small.py` is the kernel with no cases,
for one small square matrix. Two other routes give the same W where the kernel cannot run:
`stable.py` for `torch.func` and tracers, and `capturable.py` for CUDA graphs.
"""
