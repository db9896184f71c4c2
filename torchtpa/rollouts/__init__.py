"""Candidates and seeds in, returns out, in one process."""
