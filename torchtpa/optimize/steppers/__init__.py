"""What one generation does: plain, constrained, with a surrogate, or asynchronous."""
