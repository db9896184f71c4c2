"""What a task is: opening it, and the batched forms of known ones."""
