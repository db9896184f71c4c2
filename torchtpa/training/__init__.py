"""Settings, the training loop, the run folder, TensorBoard and progress."""
