# Dobi-SVD's learned ranks and its projection of the weights. Add --config remap for its packing.
model:
  whitening:
    class_path: NoWhitening
  selection:
    class_path: LearnedRanks
  pipeline:
    class_path: OutputProjection
trainer:
  max_epochs: 0
