"""Bayesian optimisation with draws."""
