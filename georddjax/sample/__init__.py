"""The named rules that choose, merge and difference rows, and the sample that they leave."""
