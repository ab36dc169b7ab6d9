"""Evaluate weighted bases, fast and in bounded memory.

Throughout, `B` is the model's batch shape, `P` the number of draws that have inputs or a basis of their
own (1 if all share), `N` points, `d` input columns, `F` basis functions, `T` outputs and `C` columns of
weights. Multi-output rows are ordered by point first.
"""
