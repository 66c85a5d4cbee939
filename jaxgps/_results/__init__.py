"""What fits return: numbers in the user's units, with labels."""
