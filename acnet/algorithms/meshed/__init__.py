"""What the general search runs on a meshed grid. These modules work on compiled programs, in any process."""
