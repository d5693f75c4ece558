"""Plans: which rows to ask the model for, and how to sum its answers. None needs the model.

Every column is read in the normal scores of its ranks. A *follower* is a column whose centre or
spread depends on the columns that move. A row that travels keeps its residual, in units of that
spread. Read the files in this order.

| File | Job |
|---|---|
| `scores.py` | From values to scores, and back to values that occur |
| `lines.py` | Followers of one ordered column, as broken lines |
| `components.py` | Followers of a larger group, by its principal components |
| `windows.py` | How guides carry the columns that are tied or have no order |
| `carrying.py` | Thin bins and copies, for which guides carry a curve |
| `guides.py` | Rows that travel along a feature, through all its bins |
| `features.py` | A feature's plan: its members at their edges, and its guides |
| `levels.py` | Categorical followers of one ordered column, on journeys |
| `ends.py` | Where a group's journeys start and end, and who follows |
| `journeys.py` | The steps of a journey, and what the model does along them |
| `walks.py` | From references to a row, with one group after another |
"""
