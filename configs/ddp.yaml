# The whole model on every device; the windows and the decompositions are split between them.
trainer:
  strategy: ddp
  devices: auto
