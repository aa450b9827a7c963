# One step of gradient descent.
model:
  export: last
  correction:
    class_path: GradientDescent
    init_args:
      rate: 0.001
trainer:
  max_epochs: 1
