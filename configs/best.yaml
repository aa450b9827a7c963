# The best quality in the source's own dtype, by factors and pruning, at any retention. `mixed` loses less at that size.
model:
  whitening:
    class_path: TwoSidedWhitening
    init_args: {shrinkage: 0.15}  # factors keep nothing of a direction that the text lacks
  selection:
    class_path: RankAndWidth
  correction:
    class_path: Distillation
    init_args: {rate: 1.0e-3, label_weight: 0.0, judge: kl}
  storage:
    class_path: Pivoted
  pipeline:
    class_path: Reconstruction
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
