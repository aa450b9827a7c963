# The paper's main table at 0.8: iterations 0, 1, 5 are its ZS-SVD rows.
model:
  name_or_path: huggyllama/llama-7b
  retention: 0.8
  export: last
data:
  calibration: wikitext2
  evaluation: [wikitext2, ptb, c4]
  bos_per_window: false
trainer:
  max_epochs: 5
