# FWSVD's Fisher weighting with uniform ranks, one-shot.
model:
  whitening:
    class_path: FisherScaling
  selection:
    class_path: Uniform
trainer:
  max_epochs: 0
