"""Diagnostics as tables and as figures, and the page that gathers them."""
