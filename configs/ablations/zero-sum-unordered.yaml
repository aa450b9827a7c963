# Zero-sum selection from all components, one-shot.
model:
  selection:
    class_path: ZeroSum
    init_args:
      spectral_order: false
trainer:
  max_epochs: 0
