"""Search spaces other than a plain vector, and checks on their scales."""
