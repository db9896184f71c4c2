"""Callbacks: whatever follows a run without steering its search."""
