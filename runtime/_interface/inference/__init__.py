"""Models against data: `likelihood` is the way in."""
