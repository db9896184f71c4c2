"""The optimizer. It knows tensors and nothing of environments, logs or screens."""
