# FLAP: channels and heads by how much their inputs vary, with the mean as an offset. No fine-tuning.
model:
  whitening:
    class_path: NoWhitening
  selection:
    class_path: Fluctuation
  storage:
    class_path: Unfactored
trainer:
  max_epochs: 0
