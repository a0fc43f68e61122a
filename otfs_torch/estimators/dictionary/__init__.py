"""The one primitive of path-based estimation: the pilot's response to a path, its *atom*.

Delays and Dopplers are in bins throughout. Everything has exactly one batch axis B, of size one
where all frames share it.
"""
