"""One algorithm a module, the protocol of moves that they share, and the presets."""
