"""The one schema of a run's settings, its layers, and its TOML files."""
