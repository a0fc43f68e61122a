"""Training with Lightning, and checkpoints. Only `checkpoints` and `settings` load without it."""
