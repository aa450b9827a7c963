# Wanda-sp: channels and heads by their weights and inputs, the same share everywhere. No fine-tuning.
model:
  whitening:
    class_path: NoWhitening
  selection:
    class_path: Wanda
  storage:
    class_path: Unfactored
trainer:
  max_epochs: 0
