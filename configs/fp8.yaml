# FP8 weights and activations for stock vLLM: RUN/vllm. It has one size, and no scale to distil.
model:
  format: compressed-tensors
  whitening:
    class_path: TwoSidedWhitening
    init_args: {sinks: true, sampled_labels: true, output_block: 2048}
  selection:
    class_path: RankAndBits
  correction:
    class_path: Distillation
    init_args: {label_weight: 0.0, judge: kl, rate: 8.0e-4, skip_below: 0.1}
  storage:
    class_path: FP8
  pipeline:
    class_path: Sequential
data:
  generated_share: 0.5
trainer:
  max_epochs: 0
