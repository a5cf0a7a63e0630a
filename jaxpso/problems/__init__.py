"""What the user describes: bounds and spaces, functions, constraints and problems."""
