"""Solvers that fit cores to points."""

from ttpc.support.lazy import lazy_names

__getattr__, __dir__ = lazy_names(__name__, {})  # `ttpc.solvers.als` needs no import but `ttpc`
