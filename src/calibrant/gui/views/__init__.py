"""The screens of the app, in NiceGUI.

Users' text goes only into labels and into props that are assigned one by one: never into HTML,
Markdown or a string of props, which would be parsed.
"""
