# The best quality at a size: each matrix is trellis-coded, at a rank and a rate of its own. Give the size as
# --model.bits_per_weight, or as --model.target_bytes to compress the embeddings and the head too.
model:
  whitening:
    class_path: TwoSidedWhitening
    init_args: {sinks: true, sampled_labels: true, output_block: 2048}
  selection:
    class_path: RankAndBits
  correction:
    class_path: Distillation
    init_args: {label_weight: 0.0, judge: kl, rate: 4.0e-4, text_share: 0.33, skip_below: 0.05}
  storage:
    class_path: Trellis
  pipeline:
    class_path: Sequential
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
