"""Calling the user's function or loss, counting the calls, and keeping their values."""
