"""A run's folder and store, and the statistics that turn frames' scores into rows."""
