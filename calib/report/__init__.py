"""The presentation of results as text, tables, figures and pages. Nothing is fitted here.

Each kind of result has a subpackage that turns it into a `page.Page`. The terminal, the HTML report
and the app all show such pages. Matplotlib is slow to import, so the modules that only write text
are kept apart from those that draw.
"""
