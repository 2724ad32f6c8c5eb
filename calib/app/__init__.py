"""`calib app`: the main jobs in a browser. It computes nothing itself.

The page holds the forms, whose fields are the command line's flags. After a change it sends their
text, and the server makes the same call as the command and answers with a piece of HTML.

    server.py     the routes, which requests are answered, and starting and stopping
    tab.py        one browser tab's files, results and background runs
    document.py   all that the user has said, by file and by sheet
    project.py    the document, its files and its results in one file
    forms.py      fields, and how their text becomes keywords and a command
    results.py    HTML from the templates; a report, with buttons for its warnings
    pages/        one module for each page: its form, and what it shows
    static/       the style sheet, and the script that sends the forms
"""
