"""Reading the columns that an analysis uses from a file, as people save them."""
