"""What the user states: expressions, the system, parameters and observations."""
