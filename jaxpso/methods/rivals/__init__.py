"""The standard rivals, each as its paper has it, and each on the public protocol alone."""
