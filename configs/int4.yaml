# Over mixed: every target whole, in 4 bits (W4A16), and written to RUN/vllm as compressed-tensors if that
# can hold the model.
model:
  format: compressed-tensors
  require_format: false
  whitening:
    class_path: TwoSidedWhitening
    init_args: {sinks: true}
  storage:
    class_path: Packed
    init_args:
      {min_bits: 4, max_bits: 4, factors: false, tables: false, column_scales: false, rotations: false, whole_zeros: true}
