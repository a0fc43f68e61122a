"""Cheap stand-ins for exact atoms."""
