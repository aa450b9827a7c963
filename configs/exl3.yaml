# The best model at a size for exllamav3 and TabbyAPI: RUN/exl3. Give the size as --model.bits_per_weight, or as
# --model.target_bytes to compress the head too.
model:
  format: exl3
  whitening:
    class_path: TwoSidedWhitening
    init_args: {sinks: true, sampled_labels: true, output_block: 2048}
  selection:
    class_path: RankAndBits
  correction:
    class_path: Distillation
    init_args: {label_weight: 0.0, judge: kl, rate: 4.0e-4, text_share: 0.33, skip_below: 0.05}
  storage:
    class_path: EXL3
  pipeline:
    class_path: Sequential
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
