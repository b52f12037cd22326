"""Video files, read with PyAV."""
