"""Files in; pickles and saved results out, with the migrations of their formats."""
