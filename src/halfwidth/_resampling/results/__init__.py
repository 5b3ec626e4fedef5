"""From replicates to a `Bootstrap`, and from one `Bootstrap` to another."""
