"""Kernel sums over many points in few dimensions, in near-linear time, by a black-box fast multipole method.

The task is to compute `u(x_i) = sum_j k(x_i, y_j) w_j` for many targets `x_i` and many sources `y_j`. The method is
called black-box because it only evaluates the kernel, and needs no analytic expansion of it. It has five steps:

1. Sort the sources and the targets into k-d trees of boxes. A leaf's nodes are its points, and any other box's nodes
   are a grid of Chebyshev nodes (`boxes.py`, `chebyshev.py`).
2. By a dual tree traversal, cover the kernel matrix with admissible pairs of boxes: pairs on which the kernel is
   interpolated well enough from the nodes. The source boxes that are paired with a target box form that box's
   interaction list (`traversal.py`).
3. In the upward pass, turn the weights on the sources into equivalent weights on the nodes of every source box.
4. At the nodes of every target box, sum the kernel over the nodes of the boxes in its interaction list.
5. In the downward pass, interpolate those sums from each target box to its children, and so to the targets.

`tree_sum.py` runs these steps and checks their error. `stationary_sum.py` recognises the kernels that qualify, and
`tree_basis.py` lets a draw evaluate its update in this way.

Besides the package's usual letters, shapes use `k` for the number of input columns that the kernel reads, `Q` for the
number of nodes in a box, and `R` for a number of boxes that are processed together.
"""
