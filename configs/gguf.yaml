# The best GGUF file at a size, for stock llama.cpp and Ollama: RUN/model.gguf. Give the size as --model.target_bytes,
# which counts the whole file. Under --model.bits_per_weight the embeddings stay as they are.
model:
  format: gguf
  whitening:
    class_path: TwoSidedWhitening
    init_args: {sinks: true, sampled_labels: true, output_block: 2048}
  selection:
    class_path: RankAndBits
  correction:
    class_path: Distillation
    init_args: {label_weight: 0.0, judge: kl, rate: 8.0e-4, skip_below: 0.1}
  storage:
    class_path: GGUF
    init_args: {annealing: 32}
  pipeline:
    class_path: Sequential
data:
  generated_share: 0.5
trainer:
  max_epochs: 1
