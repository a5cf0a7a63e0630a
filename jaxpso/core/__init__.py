"""The algorithms as pure JAX functions of one run. No I/O, no devices, no pandas."""
