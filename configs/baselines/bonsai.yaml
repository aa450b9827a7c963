# Bonsai: channels and heads by a regression over random submodels. No fine-tuning.
model:
  whitening:
    class_path: NoWhitening
  selection:
    class_path: SubmodelRegression
  storage:
    class_path: Unfactored
trainer:
  max_epochs: 0
