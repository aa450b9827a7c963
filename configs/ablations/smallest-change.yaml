# Selection by the smallest predicted change in magnitude, in spectral order, one-shot.
model:
  selection:
    class_path: Greedy
    init_args:
      criterion: smallest_change
trainer:
  max_epochs: 0
