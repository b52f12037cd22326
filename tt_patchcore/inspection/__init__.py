"""Using and maintaining a trained model, from image files and without a trainer."""
