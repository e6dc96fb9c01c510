"""From tables to text, figures and folders; and the stored model."""
