"""Networks, Gymnasium spaces as tensors, observation statistics and the policy file."""
