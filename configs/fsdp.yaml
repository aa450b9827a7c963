# FSDP2, for a model that does not fit one device.
model:
  activation_checkpointing: true
trainer:
  strategy:
    class_path: zssvd_pl.ShardedStrategy
  devices: auto
