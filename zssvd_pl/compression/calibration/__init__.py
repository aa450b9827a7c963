"""The calibration text, and the Hessians and gradients that it gives."""
