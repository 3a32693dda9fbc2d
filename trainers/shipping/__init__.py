"""Handing a policy over: as a rule that a person can read, or as an ONNX model."""
