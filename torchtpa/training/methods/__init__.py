"""The two ways to score candidates, whole episodes and segments, behind one interface."""
