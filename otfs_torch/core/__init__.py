"""Grids, paths, transforms, constellations and the channel operator."""
