"""What goes into a paper: the two tables, the methods paragraph, and the report that holds them."""
