"""The methods that the paper compares with, as choices beside its own."""
