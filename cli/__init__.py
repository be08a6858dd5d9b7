"""The itokit command."""
