"""The papers' equations and algorithms as plain loops in NumPy, one frame at a time."""
