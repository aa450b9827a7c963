# The paper's main table at 0.4, with HQ.
model:
  name_or_path: huggyllama/llama-7b
  retention: 0.4
  export: last
  storage:
    class_path: Factored
    init_args:
      bits: 8
data:
  calibration: wikitext2
  evaluation: [wikitext2, ptb, c4]
  bos_per_window: false
trainer:
  max_epochs: 0
