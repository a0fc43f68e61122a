"""A radio's faults."""
