"""The scripts behind the measured figures in the docs."""
