# FP4 weights for stock vLLM: RUN/vllm, as NVFP4. Above --model.bits_per_weight 4.51, the layers that lose most are FP8.
# --config w4a4 rounds the activations too.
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
    class_path: NVFP4
    init_args: {annealing: 64}
  pipeline:
    class_path: Sequential
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
