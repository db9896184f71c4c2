"""The loop, the search that it drives, the judge and the watchers."""
