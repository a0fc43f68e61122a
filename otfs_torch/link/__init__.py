"""Pilot layouts, what a receiver knows and sees, and the simulator."""
