"""Finding the blocks and the matrices to compress."""
