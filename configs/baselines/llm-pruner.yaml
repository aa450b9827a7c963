# LLM-Pruner: channels and heads by a first-order estimate of the loss. No fine-tuning.
model:
  whitening:
    class_path: NoWhitening
  selection:
    class_path: TaylorGroups
  storage:
    class_path: Unfactored
trainer:
  max_epochs: 0
