"""`tt-patchcore benchmark`: banks of equal size compared on the same features."""
