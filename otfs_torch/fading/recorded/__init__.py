"""What lies behind `Measured`: a file's layout, its spread, and the fit of paths to a frame."""
