"""From photos to a model: frame, screen, split, fit, calibrate. Every command and the Engine take these steps."""
