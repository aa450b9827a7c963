# ASVD's activation scaling with its search for ranks, one-shot.
model:
  whitening:
    class_path: ActivationScaling
  selection:
    class_path: SensitivitySearch
trainer:
  max_epochs: 0
