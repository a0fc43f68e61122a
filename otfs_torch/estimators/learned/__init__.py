"""Learned estimators, each its classical parent with trainable parts."""
