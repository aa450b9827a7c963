# Dobi-SVD's remapping: a component costs max(m, n) 16-bit numbers.
model:
  storage:
    class_path: Remapped
