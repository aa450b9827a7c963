# One step of the paper's correction.
model:
  export: last
  correction:
    class_path: ProjectOntoGradient
trainer:
  max_epochs: 1
