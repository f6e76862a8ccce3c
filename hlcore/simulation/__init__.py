"""Designs, solving and simulating."""
