# SVD-LLM's whitening with uniform ranks, one-shot.
model:
  whitening:
    class_path: ActivationWhitening
  selection:
    class_path: Uniform
trainer:
  max_epochs: 0
