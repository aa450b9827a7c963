# HQ: all target matrices in 8 bits, so that a 16-bit model keeps twice the retention. Keeps the layout.
model:
  storage:
    init_args:
      bits: 8
