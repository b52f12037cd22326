"""`tt-patchcore serve`: a folder of models behind HTTP, with a page for the operator. It needs the `serve` extra."""
