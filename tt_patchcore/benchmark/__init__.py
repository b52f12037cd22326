"""`tt-patchcore benchmark`: whole models, and banks of equal size on the same features, compared on real sets."""
