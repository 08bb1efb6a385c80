"""Functions and values on short arrays, whose size is that of the memory."""
