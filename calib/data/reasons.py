"""Reasons for leaving a row out that later steps need to tell apart."""

SKIPPED = "skipped on request"
NO_FLOW = "no flow"
NEGATIVE_LOSS = "the loss is zero or negative"

BLANK, TOTAL, HEADING = "blank", "a total or an average", "a heading"
MERGED = "merged with the reading above"
NO_MEASUREMENT = (BLANK, TOTAL, HEADING, MERGED)
