"""Text that a model writes by itself, to calibrate on and to be compared on."""
