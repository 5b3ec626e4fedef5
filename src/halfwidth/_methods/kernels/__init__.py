"""The inner loops. Each draws the same numbers in its CPU layout and in its wide one."""
