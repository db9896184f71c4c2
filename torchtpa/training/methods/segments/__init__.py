"""A generation scored on segments of running episodes. docs/algorithm.md has the equations."""
