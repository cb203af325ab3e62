"""Symmetric solves, with a file for each size of matrix and batch."""
