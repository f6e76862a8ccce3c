"""The estimators, their uncertainty, and the Fit that they return."""
