"""Results, their status, and how they are shown and stored."""
