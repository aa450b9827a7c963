# Selection by the smallest predicted change in magnitude, from all components, one-shot.
model:
  selection:
    class_path: Greedy
    init_args:
      criterion: smallest_change
      spectral_order: false
trainer:
  max_epochs: 0
