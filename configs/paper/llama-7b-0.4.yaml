# The paper's main table at 0.4: iterations 0, 1, 5 and 10 are its ZS-SVD rows.
model:
  # The authors used jeffwan/llama-7b-hf, another conversion of these weights, whose tokenizer reads <unk> as text.
  name_or_path: huggyllama/llama-7b
  retention: 0.4
  export: last
data:
  calibration: wikitext2
  evaluation: [wikitext2, ptb, c4]
  bos_per_window: false
  split_special_tokens: true
trainer:
  max_epochs: 10
