"""Learning an outcome surface and a flexible GPS, in NumPy.

Which terms there are depends on the data, so compiled code would never be used twice. Arrays here
are columns × rows.
"""
