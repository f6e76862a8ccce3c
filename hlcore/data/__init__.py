"""Files and frames to one validated, packed Dataset."""
