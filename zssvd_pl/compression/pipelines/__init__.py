"""The order of the matrices, what each is fitted to, and rounding them."""
