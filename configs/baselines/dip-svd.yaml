# Dip-SVD's amplified whitening with one retention for each block, one-shot.
model:
  whitening:
    class_path: AmplifiedWhitening
  selection:
    class_path: BlockImportance
trainer:
  max_epochs: 0
