"""Finite sets of functions, their weighted sums, and kernels reduced to plain tensors.

Shapes are written with the same letters throughout the package:

- `B`: the batch shape of the GPs.
- `S`: the number of draws.
- `P`: `S` if each draw has inputs or a basis of its own, and 1 if all draws share them.
- `N` points, `d` input columns, `F` basis functions and `T` outputs.

The rows of several outputs are ordered by point first.
"""
