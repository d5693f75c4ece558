"""The total effect of a group of columns.

A *journey* takes the group from one row's values to another's, while the other columns follow as
far as the data says that they do. Only the group's own steps count. The total is half the mean
square of what a journey accumulates.
"""
