"""Callbacks and helpers that adapt Lightning's loops to a model that is fitted in one pass."""
