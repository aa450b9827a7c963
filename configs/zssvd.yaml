# The paper's method and protocol (Zero Sum SVD, arXiv 2602.02848). These are the defaults.
model:
  whitening:
    class_path: ActivationWhitening
  selection:
    class_path: ZeroSum
  correction:
    class_path: ProjectOntoGradient
  storage:
    class_path: Factored
data:
  calibration: wikitext2
  seq_len: 2048
  calibration_windows: 256
trainer:
  max_epochs: 5
