# SliceGPT: the residual stream's principal components. No fine-tuning.
model:
  whitening:
    class_path: NoWhitening
  selection:
    class_path: Slicing
  storage:
    class_path: Unfactored
trainer:
  max_epochs: 0
