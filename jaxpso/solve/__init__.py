"""One problem, driven from the host: minimize, ask/tell, polish and checkpoints."""
