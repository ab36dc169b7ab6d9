"""Bayesian optimisation with draws.

Every search is built from three pieces, each of which can be used by itself:

- `domain.Domain` is the set to search. It generates points, and moves points into the set.
- `scores.Scorer` gives each draw's objective and constraint values at some points.
- `local.LocalSearch` improves given starting points within a domain, under a scorer.

In shapes, `S` is the number of draws, `N` a number of points, `K` a number of points that each draw has for itself,
`d` the number of input columns, `T` of outputs, `M` of objectives and `C` of constraints.
"""
