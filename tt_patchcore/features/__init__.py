"""From pixels to features, quickly: the backbone in bfloat16, with its operations fused."""
