"""Helpers that several folders share."""
