"""Running the core on real hardware: devices, compilation, memory, files and progress."""
