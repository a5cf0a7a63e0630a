"""What everything is made of: pytrees, checks, random draws, ranked points, faces of a box."""
