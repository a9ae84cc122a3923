"""What the continuation needs of an unbalanced grid: its equations, its limits, and leaps over kinks."""
