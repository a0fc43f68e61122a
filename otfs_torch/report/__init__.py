"""Results for people: figures, the page, and the terminal's table."""
