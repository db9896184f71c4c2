"""Spreading rollouts over processes or Ray."""
