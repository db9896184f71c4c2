"""What one generation does: plain, constrained, with a surrogate, asynchronous or layerwise."""
