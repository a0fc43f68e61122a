"""The commands: the only place that sees a config."""
