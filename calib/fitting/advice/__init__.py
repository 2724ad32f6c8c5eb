"""What a fit means to its user: warnings, the next reading, and the terms of practice."""
