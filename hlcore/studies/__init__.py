"""Simulation studies, power, the choice of penalty and the tables of the paper."""
