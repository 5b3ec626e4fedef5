"""Layer 2: input checks, random draws, moments and interval formulas."""
