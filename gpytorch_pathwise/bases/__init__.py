"""The pieces of a draw: basis functions, their weighted sums, and kernels reduced to plain tensors.

By Matheron's rule, a posterior draw is a prior draw plus an update. Each is a weighted sum of fixed functions:

    f(x) = sum_i w_i phi_i(x)  +  sum_j v_j k(x, z_j)
           `---- prior ----'      `---- update ----'

Four classes stand for the pieces of this formula:

- A `Basis` is a finite set of functions `phi_1, ..., phi_F`. The prior often uses Fourier features. The update uses
  the canonical basis `k(., z_j)`, whose centres `z_j` are the training inputs or the inducing points.
- A `Term` is a basis with one vector of weights for each draw. Both sums above are terms.
- A `Root` is a square root `R` of the prior covariance of the weights: `w = R e` has covariance `R R'` if `e` is
  standard normal. A basis with a root is the kernel `phi(x1) R R' phi(x2)'`, which the class `FiniteRank` holds.
- A `Covariance` is the kernel `k`, with its hyperparameters fixed as plain tensors. It gives kernel matrices, and it
  turns the weights `v` into terms.

All four are `StoredModule`s, so a draw can be saved without pickling any code.

Shapes are written with the same letters throughout the package:

- `B`: the batch shape of the GPs.
- `S`: the number of draws.
- `P`: `S` if each draw has inputs or a basis of its own, and 1 if all draws share them.
- `N` points, `d` input columns, `F` basis functions and `T` outputs.
- `M` centres, frequencies or further points, and `C` columns of a matrix.

The rows of several outputs are ordered by point first: row `n * T + t` belongs to output `t` at point `n`.
"""
