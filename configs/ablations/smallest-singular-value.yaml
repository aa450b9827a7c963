# Selection by the smallest singular value, in spectral order, one-shot.
model:
  selection:
    class_path: Greedy
    init_args:
      criterion: smallest_singular_value
trainer:
  max_epochs: 0
