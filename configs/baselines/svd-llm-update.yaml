# SVD-LLM's whitening with uniform ranks, and its update of the left factors.
model:
  whitening:
    class_path: ActivationWhitening
  selection:
    class_path: Uniform
  pipeline:
    class_path: LeftUpdate
trainer:
  max_epochs: 0
