# One blend with the original weights; it acts only if whitening and ranks are recomputed.
model:
  export: last
  correction:
    class_path: Blend
    init_args:
      alpha: 0.5
      recompute: true
trainer:
  max_epochs: 1
