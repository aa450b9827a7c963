# The best quality that the project reaches, at any retention.
model:
  whitening:
    class_path: TwoSidedWhitening
  selection:
    class_path: SecondOrder
  correction:
    class_path: Distillation
  storage:
    class_path: Pivoted
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
