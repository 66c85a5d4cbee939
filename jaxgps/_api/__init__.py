"""The public entry points: names, labels and messages."""
