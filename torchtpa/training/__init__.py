"""The trainer: its loop, the searches that it drives, the evaluator and the callbacks."""
