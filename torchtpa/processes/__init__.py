"""Worker processes: the one way to start one, to send it code, and to get its replies."""
