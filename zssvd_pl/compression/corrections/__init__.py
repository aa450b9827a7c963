"""What an epoch does. `base.Correction` is the interface."""
