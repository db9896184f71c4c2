"""Candidates and seeds in, returns out: in process, on workers, on Ray or on tensors."""
