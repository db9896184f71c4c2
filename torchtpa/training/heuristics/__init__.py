"""What the trainer decides by itself, from what episodes show. Each part gives way to a setting."""
