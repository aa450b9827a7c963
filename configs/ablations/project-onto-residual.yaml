# One projection of the gradient onto the residual.
model:
  export: last
  correction:
    class_path: ProjectOntoResidual
trainer:
  max_epochs: 1
