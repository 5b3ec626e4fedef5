"""The double bootstrap: each resample is bootstrapped in turn, to see how its intervals err."""
