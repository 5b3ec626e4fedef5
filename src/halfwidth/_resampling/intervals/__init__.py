"""From replicates to intervals."""
