"""What each section of the page shows, cut to a size that a browser draws quickly.

Plotly takes nearly 5 MB of the page's 10. The limits in these modules share out the rest.
"""
