"""Kernel sums over many points in few dimensions, in near-linear time."""
