"""Where an index keeps its vectors: segments, the lists made of them, and the file."""
