"""The layerwise search, whose mutations live in the forward pass. See docs/algorithm.md."""
