"""Text, tables, units and dates as people write them, and the reader that turns them into records."""
