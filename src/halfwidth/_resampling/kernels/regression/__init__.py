"""The wild and residual bootstraps, which work from one fit."""
