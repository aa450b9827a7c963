"""The files that travel with every exported model. They import only torch, transformers and each other."""
