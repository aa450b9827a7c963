"""The mathematics: tensors in, tensors out. A weight W is [m, n] and maps n inputs to m outputs."""
