"""What is compiled, when it is reused, and what runs on the host instead."""
