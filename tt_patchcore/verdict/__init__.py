"""From what the model found to a verdict: the limits, the one decision, and a flagged frame's regions."""
