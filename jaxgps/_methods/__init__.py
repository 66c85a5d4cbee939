"""The methods, one module or folder each: its equations, its options and its cautions."""
