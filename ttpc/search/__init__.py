"""Nearest points of a cloud: exactly, or by the paper's beam search."""
