"""The algebra on a measurement that the estimators share."""
