"""The field's ideas: grids, paths, transforms, constellations and the channel."""
