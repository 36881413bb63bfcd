"""Private. Thin commands over the Python interface."""
