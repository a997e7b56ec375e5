"""What a solve and a run give back."""
