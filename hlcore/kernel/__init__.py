"""The bridge to the compiled kernel: the only code that touches C."""
