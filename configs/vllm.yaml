# The best model at a size for stock vLLM: RUN/vllm, as compressed-tensors. Give the size as --model.bits_per_weight,
# or as --model.target_bytes to compress the head too. Below 4 bits it needs --model.storage.all_widths true.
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
    class_path: VLLM
    init_args: {annealing: 64}
  pipeline:
    class_path: Sequential
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
