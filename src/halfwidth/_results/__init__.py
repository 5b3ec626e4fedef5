"""Layer 1: results, their status, and how they are shown and stored."""
