# Whiten and select ranks anew in every iteration, as the authors' code does.
model:
  correction:
    init_args:
      recompute: true
