"""The loss of a user's module, as both searches call it."""
