# ASVD's activation scaling with uniform ranks, one-shot.
model:
  whitening:
    class_path: ActivationScaling
  selection:
    class_path: Uniform
trainer:
  max_epochs: 0
