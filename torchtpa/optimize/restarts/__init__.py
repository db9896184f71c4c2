"""When a search starts again, and from where."""
