"""`ttpc ann eval`: the paper's measures of buckets, and a race against faiss."""

from ttpc.ann.evaluation.buckets import bucket_statistics

__all__ = ["bucket_statistics"]
