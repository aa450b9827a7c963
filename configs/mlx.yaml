# The best model at a size for MLX on a Mac: RUN/mlx, which stock mlx-lm loads. Give the size as --model.target_bytes.
# Under --model.bits_per_weight the embeddings stay as they are.
model:
  format: mlx
  whitening:
    class_path: TwoSidedWhitening
    init_args: {sinks: true, sampled_labels: true, output_block: 2048}
  selection:
    class_path: RankAndBits
  correction:
    class_path: Distillation
    init_args: {label_weight: 0.0, judge: kl, rate: 8.0e-4, skip_below: 0.1}
  storage:
    class_path: MLX
    init_args: {annealing: 64}
  pipeline:
    class_path: Sequential
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
