"""Whatever follows a run without steering its search."""
