"""Each method's description: its options, needs, summary lines, cautions and advice."""
