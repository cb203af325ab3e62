"""Minimisers and linear solvers, and the gradients of their results."""
