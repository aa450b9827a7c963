# Zero-sum selection, one-shot.
model:
  selection:
    class_path: ZeroSum
trainer:
  max_epochs: 0
