# Selection by the most negative predicted change, in spectral order, one-shot.
model:
  selection:
    class_path: Greedy
    init_args:
      criterion: most_negative
trainer:
  max_epochs: 0
