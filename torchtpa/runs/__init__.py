"""A finished run: its folder, result, score, film and plot."""
