"""Worker processes and Ray: starting them, sending them code, and dealing out rollouts."""
