"""The optimizer on functions, on modules, and as a `torch.optim.Optimizer`."""
