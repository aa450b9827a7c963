# Selection by the most negative predicted change, from all components, one-shot.
model:
  selection:
    class_path: Greedy
    init_args:
      criterion: most_negative
      spectral_order: false
trainer:
  max_epochs: 0
