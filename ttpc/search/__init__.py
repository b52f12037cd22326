"""Nearest points of a cloud: exactly, or by the paper's beam search."""

from ttpc.search.paths import search_path

__all__ = ["search_path"]
