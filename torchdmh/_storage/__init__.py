"""What is saved, its versions and their readers."""
