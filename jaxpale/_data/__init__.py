"""From the user's table to edges, members and positions."""
