"""After an outage: whom to serve, by which switching and set points, and in what order."""
