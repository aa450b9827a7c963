# Plain SVD with uniform ranks, one-shot.
model:
  whitening:
    class_path: NoWhitening
  selection:
    class_path: Uniform
trainer:
  max_epochs: 0
