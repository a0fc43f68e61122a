"""Streams of frames, saved frames, and users' recordings."""
