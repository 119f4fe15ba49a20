"""One function a figure. Each gives a plain dict in Plotly's schema, which needs no import."""
