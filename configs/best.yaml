# The best quality that factors in the source's own dtype reach, at any retention. `mixed` loses less at the same size.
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
