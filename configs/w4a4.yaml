# Over nvfp4: activations in FP4 too, which Blackwell GPUs multiply directly. That leaves no scale to distil.
model:
  storage:
    class_path: NVFP4
    init_args: {activations: 4}
trainer:
  max_epochs: 0
