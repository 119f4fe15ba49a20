"""The local web app. The modules here hold its logic, and need no browser; `views/` shows it."""
