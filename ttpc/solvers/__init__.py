"""Solvers that fit cores to points."""
