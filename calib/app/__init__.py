"""The browser app that `calib app` serves. It computes nothing itself.

The page holds forms whose fields are the command line's flags. After a change, the page sends the
fields' text to the server. The server makes the same call as the command would, and answers with a
piece of HTML. docs/app.md describes the app for its users.

    server.py     The routes, the check of each request's origin, and starting and stopping.
    tab.py        One browser tab's files, cached results and background runs.
    document.py   Everything that the user has entered, by file and by sheet.
    project.py    The document, its files and its results, saved as one archive.
    forms.py      The fields, and how their text becomes Python keywords and a command.
    results.py    The rendering of templates, and of a report with buttons for its warnings.
    pages/        The views, each of which makes the HTML of one part of a page.
    static/       The style sheet, and the scripts that send the forms.
"""
