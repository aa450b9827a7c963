# A narrower model of the source's own architecture: RUN/model loads anywhere, and is a source for any other recipe.
# --model.selection.multiple 256 suits a later gguf run, and 128 a later vllm run.
model:
  format: pruned
  whitening:
    class_path: TwoSidedWhitening
  selection:
    class_path: UniformWidth
  correction:
    class_path: Distillation
    init_args: {rate: 8.0e-4, label_weight: 0.0, judge: kl}
  storage:
    class_path: Unfactored
    init_args: {refit: true}
  pipeline:
    class_path: Reconstruction
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
