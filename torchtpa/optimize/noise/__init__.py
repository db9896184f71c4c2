"""What a search does differently when its values are noisy."""
