"""One algorithm a module, the protocol that they share, and the presets."""
