# The best quality that factors in the source's own dtype reach, at any retention. `mixed` loses less at the same size.
model:
  whitening:
    class_path: TwoSidedWhitening
    init_args: {sinks: true}
  selection:
    class_path: SecondOrder
  correction:
    class_path: Distillation
  storage:
    class_path: Pivoted
  pipeline:
    class_path: Sequential
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
