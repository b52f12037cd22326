"""Exports to Torch, ONNX and OpenVINO."""
