"""The text and the report of a fleet: many pipes or periods that are each fitted separately."""
