"""What is asked, checked as it is given."""
